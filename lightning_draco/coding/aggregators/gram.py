"""The inner products of the rows, from which all distances between them follow."""

import numpy as np
import torch
from torch import Tensor

from lightning_draco.coding.blocks import block_width, column_blocks, matmul


def centred_gram(vectors: Tensor, rows: np.ndarray, centre: int, dtype: torch.dtype) -> np.ndarray:
    """Compute the Gram matrix of `vectors[rows] - vectors[rows[centre]]`, multiplying in `dtype`.

    Distances that come from a Gram matrix lose what is small beside the vectors' lengths. Centring makes those lengths
    as small as the distances themselves. Blocks are added in float64.
    """
    count, length = vectors.shape
    width = block_width(vectors, 1 << 13)
    buffer = vectors.new_empty(count, min(width, length), dtype=dtype)
    gram = vectors.new_zeros(count, count, dtype=torch.float64)
    origin = vectors[int(rows[centre])]
    for columns in column_blocks(length, width):
        block = buffer[:, : columns.stop - columns.start]
        if dtype == vectors.dtype:
            torch.sub(vectors[:, columns], origin[columns], out=block)
        else:
            block.copy_(vectors[:, columns]).sub_(origin[columns].to(dtype))
        gram += matmul(block, block.T)
    return gram.cpu().numpy()[np.ix_(rows, rows)]


def squared_distances(gram: np.ndarray) -> np.ndarray:
    """Give the squared distance between each two rows."""
    lengths = gram.diagonal()
    return np.maximum(lengths[:, None] + lengths - 2 * gram, 0)


def central_gram(vectors: Tensor, rows: np.ndarray, centre: int, dtype: torch.dtype) -> np.ndarray:
    """Compute a Gram matrix centred among the majority of the rows, trying `centre` first.

    Seen from a distant liar, the distances between the honest rows are lost in rounding.
    """
    tried = set()
    while True:
        gram = centred_gram(vectors, rows, centre, dtype)
        tried.add(centre)
        squared_radii = np.sort(squared_distances(gram), axis=1)[:, min(len(vectors) // 2, len(rows) - 1)]
        best = int(squared_radii.argmin())
        if squared_radii[centre] <= 16 * squared_radii[best] or best in tried:
            return gram
        centre = best
