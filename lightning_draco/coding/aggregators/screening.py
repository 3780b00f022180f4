"""What the robust aggregators check before they start."""

import math

import numpy as np
from torch import Tensor

from lightning_draco.coding.blocks import largest_magnitude
from lightning_draco.coding.checks import check_floats, check_integer


def check_count(name: str, num_vectors: int, max_adversaries: int) -> None:
    """Raise if the aggregator `name` can't withstand `max_adversaries` among `num_vectors`."""
    check_integer("max_adversaries", max_adversaries, 0)
    needed = 1 if name == "mean" else 2 * max_adversaries + (3 if name == "krum" else 1)
    if num_vectors < needed:
        raise ValueError(
            f"The aggregator {name!r} needs at least {needed} vectors for `max_adversaries={max_adversaries}`, got"
            f" {num_vectors}. Add workers, lower `max_adversaries`, or choose another aggregator."
        )


def check_vectors(name: str, vectors: Tensor, max_adversaries: int | None) -> tuple[Tensor, int]:
    """Return the vectors, detached, and `max_adversaries`, for which `None` means any minority."""
    vectors = check_floats("vectors", vectors)
    if vectors.ndim != 2:
        raise ValueError(f"`vectors` must have the shape [n, d], one flat row each, got {list(vectors.shape)}.")
    if max_adversaries is None:
        max_adversaries = max(len(vectors) - 1, 0) // 2
    check_count(name, len(vectors), max_adversaries)
    return vectors, max_adversaries


def row_magnitudes(vectors: Tensor) -> np.ndarray:
    """Give each row's largest absolute value, which is infinite if the row is not finite."""
    return np.array([largest_magnitude(row) for row in vectors])


def overflowed(vectors: Tensor) -> Tensor:
    """Make the result that tells a loss scaler to skip the step."""
    return vectors.new_full((vectors.shape[1],), math.nan)
