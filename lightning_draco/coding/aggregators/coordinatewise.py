"""Aggregators that treat each coordinate by itself."""

import numpy as np
import torch
from torch import Tensor

from lightning_draco.coding.aggregators.screening import check_vectors, overflowed, row_magnitudes
from lightning_draco.coding.blocks import sorted_blocks, working_dtype


def mean(vectors: Tensor, max_adversaries: int = 0) -> Tensor:
    """Average the rows. One wrong row can move the result anywhere, whatever `max_adversaries` is."""
    vectors, _ = check_vectors("mean", vectors, max_adversaries)
    return vectors.mean(0)


def median(vectors: Tensor, max_adversaries: int | None = None) -> Tensor:
    """Take each coordinate's median: for an even `n`, the mean of the middle two.

    Args:
        vectors: `[n, d]`, with `n >= 2s + 1`.
        max_adversaries: `s`, the number of rows that may be NaN or infinite. By default, any minority.
    """
    vectors, max_adversaries = check_vectors("median", vectors, max_adversaries)
    return _middle_mean(vectors, (len(vectors) - 1) // 2, max_adversaries)


def trimmed_mean(vectors: Tensor, max_adversaries: int) -> Tensor:
    """Average each coordinate without its `s` smallest and `s` largest values.

    Args:
        vectors: `[n, d]`, with `n >= 2s + 1`.
        max_adversaries: `s`.
    """
    vectors, max_adversaries = check_vectors("trimmed_mean", vectors, max_adversaries)
    return _middle_mean(vectors, max_adversaries, max_adversaries)


def _middle_mean(vectors: Tensor, trim: int, max_adversaries: int) -> Tensor:
    if np.isinf(row_magnitudes(vectors)).sum() > max_adversaries:
        return overflowed(vectors)
    result = vectors.new_empty(vectors.shape[1])
    for columns, lines in sorted_blocks(list(vectors)):
        middle = torch.stack(lines[trim : len(lines) - trim]).to(working_dtype(vectors.dtype))
        # Dividing first keeps the mean of finite values finite.
        result[columns] = middle.div_(len(middle)).sum(0)
    return result
