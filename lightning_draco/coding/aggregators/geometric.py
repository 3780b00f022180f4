"""Aggregators that depend only on the distances between rows, and so can work on an `n` by `n` matrix."""

import numpy as np
import torch
from torch import Tensor

from lightning_draco.coding.aggregators.gram import central_gram, centred_gram, squared_distances
from lightning_draco.coding.aggregators.screening import check_vectors, overflowed, row_magnitudes
from lightning_draco.coding.blocks import weighted_sum, working_dtype

# Beyond this a squared distance could overflow float64, so the row counts as infinite.
_LARGEST = 1e140
_MAX_ITERATIONS = 10_000


def geometric_median(vectors: Tensor, max_adversaries: int | None = None, *, tolerance: float = 1e-7) -> Tensor:
    """Find the point with the least sum of Euclidean distances to the finite rows.

    The iterations run on the rows' Gram matrix, so their number has no bearing on how often the rows are read.

    Args:
        vectors: `[n, d]`, with `n >= 2s + 1`.
        max_adversaries: `s`, the number of rows that may be NaN or infinite. By default, any minority.
        tolerance: The iteration stops when the gradient of the mean distance, a mean of unit vectors, is shorter than
            this, or else after 10,000 steps. The rounding of float32 rows adds about 1e-6 to that gradient.
    """
    vectors, max_adversaries = check_vectors("geometric_median", vectors, max_adversaries)
    if not tolerance > 0:
        raise ValueError(f"`tolerance` must be positive, got {tolerance}.")
    rows, magnitudes, centre = _usable_rows(vectors)
    if len(vectors) - len(rows) > max_adversaries:
        return overflowed(vectors)

    in_range = magnitudes[centre] > 1e-10 and magnitudes.max() < 1e15
    dtype = working_dtype(vectors.dtype) if in_range else torch.float64
    gram = central_gram(vectors, rows, centre, dtype)
    weights = _weiszfeld(gram, tolerance)
    squares = _squared_distances_from(weights, gram)
    if (squares < 1e-2 * gram.diagonal()).any():
        # The median is so near a row that rounding blurs their distance. Seen from that row, it is sharp.
        weights = _weiszfeld(centred_gram(vectors, rows, int(squares.argmin()), torch.float64), tolerance)
    return weighted_sum([vectors[row] for row in rows.tolist()], weights.tolist(), dtype)


def krum(vectors: Tensor, max_adversaries: int) -> Tensor:
    """Choose the row with the least sum of squared distances to its `n - s - 2` nearest neighbours.

    Args:
        vectors: `[n, d]`, with `n >= 2s + 3`.
        max_adversaries: `s`.
    """
    vectors, max_adversaries = check_vectors("krum", vectors, max_adversaries)
    rows, _, centre = _usable_rows(vectors)
    if len(vectors) - len(rows) > max_adversaries:
        return overflowed(vectors)
    nearest = np.sort(squared_distances(central_gram(vectors, rows, centre, torch.float64)), axis=1)
    scores = nearest[:, 1 : len(vectors) - max_adversaries - 1].sum(axis=1)
    return vectors[int(rows[scores.argmin()])].clone()


def _usable_rows(vectors: Tensor) -> tuple[np.ndarray, np.ndarray, int]:
    """List the finite rows and their magnitudes, and pick from the list one of middling size as a first centre."""
    magnitudes = row_magnitudes(vectors)
    rows = np.flatnonzero(magnitudes <= _LARGEST)
    centre = int(magnitudes[rows].argsort(kind="stable")[len(rows) // 2]) if len(rows) else 0
    return rows, magnitudes[rows], centre


def _squared_distances_from(weights: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Give each row's squared distance from the weighted mean of the rows."""
    products = gram @ weights
    return np.maximum(gram.diagonal() - 2 * products + weights @ products, 0)


def _weiszfeld(gram: np.ndarray, tolerance: float) -> np.ndarray:
    """Find the weights, which add up to one, that combine the rows into their geometric median.

    Weiszfeld's step bounds every distance by a parabola, and crawls near a row. This one keeps the distance to the
    nearest row exact, so it can land on that row, and leave it.
    """
    count = len(gram)
    lengths = gram.diagonal()
    coincide = squared_distances(gram) <= 1e-14 * (lengths[:, None] + lengths)
    weights = np.zeros(count)
    weights[lengths.argmin()] = 1
    for _ in range(_MAX_ITERATIONS):
        squares = _squared_distances_from(weights, gram)
        nearest = squares.argmin()
        is_far = ~coincide[nearest] & (squares > 0)
        pulls = np.divide(1, np.sqrt(squares), out=np.zeros(count), where=is_far)
        stiffness = pulls.sum()
        pulls[nearest] = -stiffness
        # As a combination of rows, `pulls` is now the others' force on the nearest, whose copies each resist with one.
        force, resistance = np.sqrt(max(pulls @ gram @ pulls, 0)), count - is_far.sum()
        updated = pulls * (1 - resistance / force) / stiffness if force > resistance else np.zeros(count)
        updated[nearest] += 1
        gradient, weights = (updated - weights) * stiffness / count, updated
        if abs(gradient @ gram @ gradient) <= tolerance**2:
            break
    return weights
