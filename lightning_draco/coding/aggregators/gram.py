"""The inner products of the rows, from which all distances between them follow."""

import numpy as np
import torch
from torch import Tensor

from lightning_draco.coding.blocks import block_width, column_blocks

_WIDTH = 1 << 13


def centred_gram(vectors: Tensor, rows: np.ndarray, centre: int, dtype: torch.dtype) -> np.ndarray:
    """Compute the Gram matrix of `vectors[rows] - vectors[rows[centre]]`, with at least `dtype`'s precision.

    Distances that come from a Gram matrix lose what is small beside the vectors' lengths. Centring makes those lengths
    as small as the distances themselves. Blocks are added in float64.
    """
    origin = int(rows[centre])
    gram = _host_gram(vectors, origin, dtype) if vectors.is_cpu else _device_gram(vectors, origin)
    return gram[np.ix_(rows, rows)]


def _host_gram(vectors: Tensor, origin: int, dtype: torch.dtype) -> np.ndarray:
    """Make the whole pass in NumPy, so that torch's threads stay asleep.

    NumPy computes only one triangle of the product, and no script can lower its precision. Torch would also share the
    long sums among its threads, so that the bits would depend on their number.
    """
    count, length = vectors.shape
    # NumPy has no bfloat16, which is the upper half of a float32.
    is_bfloat16 = vectors.dtype == torch.bfloat16
    values = (vectors.view(torch.int16) if is_bfloat16 else vectors).numpy()
    buffer = np.empty((count, min(_WIDTH, length)), np.float64 if dtype == torch.float64 else np.float32)
    gram = np.zeros((count, count))
    with np.errstate(all="ignore"):
        for columns in column_blocks(length, _WIDTH):
            part = values[:, columns]
            if is_bfloat16:
                part = np.left_shift(part, 16, dtype=np.int32).view(np.float32)
            block = np.subtract(part, part[origin], out=buffer[:, : part.shape[1]], dtype=buffer.dtype)
            gram += block @ block.T
    return gram


def _device_gram(vectors: Tensor, origin: int) -> np.ndarray:
    """Multiply in float64, which `torch.set_float32_matmul_precision` can't round."""
    gram = vectors.new_zeros(len(vectors), len(vectors), dtype=torch.float64)
    for columns in column_blocks(vectors.shape[1], block_width(vectors, _WIDTH)):
        block = vectors[:, columns].to(torch.float64, copy=True).sub_(vectors[origin, columns])
        gram += block @ block.T
    return gram.cpu().numpy()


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
