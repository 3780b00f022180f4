"""Passes over a wide matrix in blocks of columns, so that temporaries stay in the cache and it is never copied.

A pass does its arithmetic in torch alone, or in NumPy alone. Each has a thread pool of its own, which spins for a while
after its work, so two that take turns on every block starve each other of cores.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor


def column_blocks(length: int, width: int) -> Iterator[slice]:
    """Cut `length` columns into slices of `width`; the last may be narrower."""
    return (slice(start, min(start + width, length)) for start in range(0, length, width))


def block_width(tensor: Tensor, cpu_width: int) -> int:
    """Choose a block's width: an accelerator pays for each launch, where a CPU pays for leaving its cache."""
    return cpu_width if tensor.is_cpu else 64 * cpu_width


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Give the type to compute in: float32 for half precision, else the type itself."""
    return torch.promote_types(dtype, torch.float32)


def sum_rows(rows: Sequence[Tensor]) -> Tensor:
    """Add the rows in their order into a new tensor. Half precision is added in float32 and rounded once."""
    first = rows[0]
    if len(rows) == 1:
        return first.clone(memory_format=torch.contiguous_format)
    total = first.new_empty(len(first))
    for columns in column_blocks(len(first), block_width(first, 1 << 16)):
        partial = first[columns].to(working_dtype(first.dtype), copy=True)
        for row in rows[1:]:
            partial += row[columns]
        total[columns] = partial
    return total


def weighted_sum(rows: Sequence[Tensor], weights: Sequence[float], dtype: torch.dtype) -> Tensor:
    """Add the rows times their weights in `dtype`, into a new tensor of the rows' type."""
    total = rows[0].new_empty(len(rows[0]))
    for columns in column_blocks(len(total), block_width(total, 1 << 16)):
        partial = torch.zeros_like(total[columns], dtype=dtype)
        for row, weight in zip(rows, weights, strict=True):
            partial.add_(row[columns], alpha=weight)
        total[columns] = partial
    return total


def largest_magnitude(vector: Tensor) -> float:
    """Give the largest absolute value, or infinity if any value is NaN."""
    if not len(vector):
        return 0.0
    low, high = (float(bound) for bound in torch.aminmax(vector))
    return math.inf if math.isnan(low) else max(-low, high)


def sorted_blocks(rows: Sequence[Tensor]) -> Iterator[tuple[slice, list[Tensor]]]:
    """Yield, block by block, the rows with each coordinate sorted across them. NaN counts as infinity.

    A sorting network runs on whole vectors, where `torch.sort` would visit the coordinates one at a time.
    """
    for columns in column_blocks(len(rows[0]), block_width(rows[0], 1 << 14)):
        lines = [row[columns].nan_to_num(nan=math.inf, posinf=math.inf, neginf=-math.inf) for row in rows]
        spare = torch.empty_like(lines[0])
        for low, high in _comparators(len(rows)):
            torch.minimum(lines[low], lines[high], out=spare)
            torch.maximum(lines[low], lines[high], out=lines[high])
            lines[low], spare = spare, lines[low]
        yield columns, lines


@functools.cache
def _comparators(count: int) -> tuple[tuple[int, int], ...]:
    """List the pairs of Batcher's odd-even merge sort."""
    pairs = []
    run = 1
    while run < count:
        gap = run
        while gap:
            for start in range(gap % run, count - gap, 2 * gap):
                for low in range(start, min(start + gap, count - gap)):
                    if low // (2 * run) == (low + gap) // (2 * run):
                        pairs.append((low, low + gap))
            gap //= 2
        run *= 2
    return tuple(pairs)
