"""Applying a decoding vector to the messages, with or without a check of every coordinate on the way."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lightning_draco.coding.blocks import block_width, column_blocks
from lightning_draco.coding.cyclic import projection

NUM_CHECKS = 3
# The largest root-mean-square syndrome that passes, relative to the total: twice float32's rounding at 128 workers.
_CHECK_TOLERANCE = 2.0**-21
# Below this norm, the float32 squares of a residual could underflow and hide it.
_SMALLEST_CHECKED = 1e-12
# The check is kept for each piece of this many columns, so that it can say where a lie is. It divides a block's width.
PIECE_LENGTH = 256


def combine(messages: Tensor, weights: np.ndarray) -> Tensor:
    """Compute `weights @ messages` in float64, for complex weights and interleaved real and imaginary parts."""
    total = messages.new_empty(messages.shape[1])
    for columns, block in combined_blocks(weights[None], messages, torch.float64):
        total[columns] = block[0]
    return total


def combine_checked(
    messages: Tensor, weights: np.ndarray, syndrome_weights: np.ndarray
) -> tuple[Tensor, Tensor | None]:
    """Combine in float32, and in the same pass compute random combinations of each coordinate's syndromes.

    Args:
        messages: `[P, d]`, in float32.
        weights: The decoding vector, `[P]`.
        syndrome_weights: For each syndrome, the vector that gives it, `[n, P]`.

    Returns:
        The total, and the columns where it is in doubt. In the others, the syndromes are mere rounding beside it.
        `None` stands for more than a few: the total may then be right or wrong anywhere.
    """
    checks = syndrome_weights
    if len(checks) > NUM_CHECKS:
        draw = projection.fresh_generator().standard_normal((len(checks), 2 * NUM_CHECKS)).view(np.complex128)
        checks = np.linalg.qr(draw)[0].T @ checks
    checks = checks / (_CHECK_TOLERANCE * math.sqrt(max(len(checks), 1)))

    length = messages.shape[1]
    total = messages.new_empty(length)
    norms = []
    for columns, block in combined_blocks(np.vstack([weights, checks]), messages, torch.float32):
        total[columns] = block[0]
        if padding := -block.shape[1] % PIECE_LENGTH:
            block = torch.nn.functional.pad(block, (0, padding))
        norms.append(torch.linalg.vector_norm(block.view(len(block), -1, PIECE_LENGTH), dim=2))

    pieces = _doubtful_pieces(torch.cat(norms, dim=1).cpu().numpy())
    if pieces is None:
        return total, None
    doubtful = (pieces[:, None] * PIECE_LENGTH + np.arange(PIECE_LENGTH)).ravel()
    return total, torch.from_numpy(doubtful[doubtful < length]).to(messages.device)


def _doubtful_pieces(norms: np.ndarray) -> np.ndarray | None:
    """List a few pieces without which the check passes, from the pieces' norms: the total's, then the residuals'."""
    squares = np.square(norms, dtype=np.float64)
    sizes, residuals = squares[0], squares[1:].sum(axis=0)

    def passes(size: float, residual: float) -> bool:
        return _SMALLEST_CHECKED**2 < size < math.inf and residual <= size

    if passes(sizes.sum(), residuals.sum()):
        return np.empty(0, dtype=np.int64)
    excess = np.subtract(residuals, sizes, out=np.full_like(sizes, np.inf), where=np.isfinite(sizes + residuals))
    failing = np.flatnonzero(excess > 0)
    # They will be copied and read in float64, which stays cheap beside the pass for a thirty-second of the columns.
    worst = np.sort(failing[np.argsort(-excess[failing])[: 16 + len(sizes) // 32]])
    return worst if passes(np.delete(sizes, worst).sum(), np.delete(residuals, worst).sum()) else None


def combined_blocks(weights: np.ndarray, messages: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
    """Yield the complex product `weights @ messages` block by block, interleaved, with at least `dtype`'s precision.

    Messages without weight are not multiplied, since zero times NaN is NaN. Each block overwrites the last.
    """
    # Scripts often call `torch.set_float32_matmul_precision`, which lets a product round float32 to 8 or 11 bits. On a
    # CPU, complex products are beyond its reach and autocast's. Elsewhere only double precision is.
    if not messages.is_cpu:
        dtype = torch.float64
    factors = torch.from_numpy(weights).to(messages.device, dtype.to_complex())
    runs = [(rows, factors[:, rows].contiguous()) for rows in _runs(np.count_nonzero(weights, axis=0) > 0)]
    count, length = messages.shape
    must_copy = messages.dtype != dtype or not _is_complex_in_place(messages)
    width = block_width(messages, 1 << 14 if must_copy else 1 << 16)
    buffer = messages.new_empty(count, min(width, length), dtype=dtype) if must_copy else None
    products = factors.new_empty(len(factors), min(width, length) // 2)
    for columns in column_blocks(length, width):
        block = messages[:, columns]
        if buffer is not None:
            block = buffer[:, : block.shape[1]].copy_(block)
        values = block.view(factors.dtype)
        product = products[:, : values.shape[1]]
        for index, (rows, factor) in enumerate(runs):
            product.addmm_(factor, values[rows], beta=1 if index else 0)
        yield columns, product.view(dtype)


def _runs(is_used: np.ndarray) -> Iterator[slice]:
    """Cut the used rows into runs of neighbours, which a product can read where they are."""
    for used, group in itertools.groupby(range(len(is_used)), key=is_used.__getitem__):
        if used:
            rows = list(group)
            yield slice(rows[0], rows[-1] + 1)


def _is_complex_in_place(messages: Tensor) -> bool:
    """Tell whether torch can view neighbouring values as complex numbers."""
    return messages.stride(1) == 1 and messages.stride(0) % 2 == 0 and int(messages.storage_offset()) % 2 == 0
