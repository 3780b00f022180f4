"""Applying a decoding vector to the messages, with or without a check of every coordinate on the way."""

import math

import numpy as np
import torch
from torch import Tensor

from lightning_draco.coding.blocks import combined_blocks
from lightning_draco.coding.cyclic import projection

NUM_CHECKS = 3
# The largest root-mean-square syndrome that passes, relative to the total: twice float32's rounding at 128 workers.
_CHECK_TOLERANCE = 2.0**-21
# Below this norm, the float32 squares of a residual could underflow and hide it.
_SMALLEST_CHECKED = 1e-12


def combine(messages: Tensor, weights: np.ndarray, dtype: torch.dtype) -> Tensor:
    """Compute `weights @ messages` in `dtype`, for complex weights and interleaved real and imaginary parts."""
    return _apply(messages, weights[None], dtype)[0]


def combine_checked(messages: Tensor, weights: np.ndarray, syndrome_weights: np.ndarray) -> tuple[Tensor, bool]:
    """Combine in float32, and in the same pass compute random combinations of each coordinate's syndromes.

    Args:
        messages: `[P, d]`, in float32.
        weights: The decoding vector, `[P]`.
        syndrome_weights: For each syndrome, the vector that gives it, `[n, P]`.

    Returns:
        The total, and whether the syndromes are mere rounding beside it. If not, the total may be right or wrong.
    """
    checks = syndrome_weights
    if len(checks) > NUM_CHECKS:
        draw = projection.fresh_generator().standard_normal((len(checks), 2 * NUM_CHECKS)).view(np.complex128)
        checks = np.linalg.qr(draw)[0].T @ checks
    checks = checks / (_CHECK_TOLERANCE * math.sqrt(max(len(checks), 1)))
    total, (size, *residuals) = _apply(messages, np.vstack([weights, checks]), torch.float32)
    return total, _SMALLEST_CHECKED < size < math.inf and math.hypot(*residuals) <= size


def _apply(messages: Tensor, weights: np.ndarray, dtype: torch.dtype) -> tuple[Tensor, list[float]]:
    """Give the combination by the first row of `weights`, and the norms of those by all its rows."""
    total = messages.new_empty(messages.shape[1])
    squared_norms = messages.new_zeros(len(weights), dtype=torch.float64)
    parts = torch.from_numpy(np.vstack([weights.real, weights.imag])).to(dtype)
    for columns, block in combined_blocks(parts, messages):
        by_real, by_imaginary = torch.view_as_complex(block.view(2, len(weights), -1, 2))
        by_real.add_(by_imaginary, alpha=1j)
        total[columns] = block[0]
        squared_norms += torch.linalg.vector_norm(block[: len(weights)], dim=1).square()
    return total, squared_norms.sqrt().tolist()
