"""Seeded gradients, liars and lies for the cyclic code, and the measure of a decode's error."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_draco.coding import Code, CyclicCode

SIZES = [(3, 1), (15, 3), (15, 7), (45, 5), (128, 5)]
# Long enough for the decoder to sample the columns first, and to project them in several blocks.
LONG = 16_411

# A lie takes the liars' honest messages, the size of a typical value and a generator, and gives what they send.
Lie = Callable[[Tensor, float, np.random.Generator], Tensor]


def normal(rng: np.random.Generator, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape)).to(dtype)


def encode_all(code: Code, gradients: Tensor) -> Tensor:
    return torch.stack(
        [code.encode(worker, gradients[list(code.shards(worker))]) for worker in range(code.num_workers)]
    )


def relative_error(total: Tensor, gradients: Tensor) -> float:
    """Measure against the larger of the sum's norm and the root of the shards' squared norms. NaN is infinitely bad."""
    exact = gradients.double().sum(0)
    error = float((total[: len(exact)] - exact).norm() / max(exact.norm(), gradients.double().norm()))
    return math.inf if math.isnan(error) else error


def _noise(rows, rng):
    return normal(rng, *rows.shape, dtype=torch.float64)


def _one_size(rows, scale, rng):
    return rows + _noise(rows, rng) * scale * 10 ** rng.uniform(-10, 30)


def _mixed_sizes(rows, scale, rng):
    return rows + _noise(rows, rng) * scale * torch.from_numpy(10 ** rng.uniform(-10, 8, (len(rows), 1)))


def _near_rounding(rows, scale, rng):
    return rows + _noise(rows, rng) * scale * 10 ** rng.uniform(-8, -1)


def _huge_beside_moderate(rows, scale, rng):
    errors = _noise(rows, rng) * scale * 10 ** rng.uniform(-3, 0)
    errors[0] *= 10 ** rng.choice([rng.uniform(4, 9), 30])
    return rows + errors


def _one_coordinate(rows, scale, rng):
    rows[:, rng.integers(rows.shape[1])] += _noise(rows[:, 0], rng) * scale * 10 ** rng.uniform(-6, 8)
    return rows


def _aligned(rows, scale, rng):
    """Alternating binomial factors on one error: on neighbouring points, the syndromes nearly cancel."""
    factors = torch.tensor([(-1.0) ** i * math.comb(len(rows) - 1, i) for i in range(len(rows))])
    return rows + factors[:, None] * _noise(rows[0], rng) * scale * 10 ** rng.uniform(-7, 5)


def _not_finite(rows, scale, rng):
    rows = _mixed_sizes(rows, scale, rng)
    for row in rows[: rng.integers(1, len(rows) + 1)]:
        row[rng.integers(len(row))] = rng.choice([math.nan, math.inf, -math.inf])
    return rows


PAPER_LIES: dict[str, Lie] = {
    "reversed": lambda rows, scale, rng: -100 * rows,
    "constant": lambda rows, scale, rng: torch.full_like(rows, -100),
}
LIES: dict[str, Lie] = {
    **PAPER_LIES,
    "zero": lambda rows, scale, rng: torch.zeros_like(rows),
    "one_size": _one_size,
    "mixed_sizes": _mixed_sizes,
    "near_rounding": _near_rounding,
    "huge_beside_moderate": _huge_beside_moderate,
    "one_coordinate": _one_coordinate,
    "aligned": _aligned,
    "not_finite": _not_finite,
}


def random_liars(code: CyclicCode, count: int, rng: np.random.Generator) -> list[int]:
    return rng.choice(code.num_workers, count, replace=False).tolist()


def neighbouring_liars(code: CyclicCode, count: int, rng: np.random.Generator) -> list[int]:
    """Pick workers whose evaluation points lie side by side."""
    return np.roll(np.argsort(np.angle(code._points)), rng.integers(code.num_workers))[:count].tolist()


def framing_liars(code: CyclicCode, count: int, rng: np.random.Generator) -> list[int]:
    """Pick workers whose evaluation points surround an honest worker's."""
    workers = neighbouring_liars(code, count + 1, rng)
    del workers[len(workers) // 2]
    return workers


PLACEMENTS = (random_liars, neighbouring_liars, framing_liars)


class Trial(NamedTuple):
    liars: set[int]
    suspects: set[int]
    error: float


def draw_gradients(code: Code, rng: np.random.Generator, length: int, dtype: torch.dtype) -> Tensor:
    """Draw independent shards, similar ones, ones of unlike size, or ones that a few coordinates dominate."""
    gradients = normal(rng, code.num_shards, length, dtype=dtype)
    kind = rng.integers(4)
    if kind == 1:
        gradients = gradients[0] + 0.1 * gradients
    elif kind == 2:
        gradients *= (2 * normal(rng, code.num_shards, 1)).exp()
    elif kind == 3:
        gradients *= (3 * normal(rng, length)).exp()
    return gradients / gradients.square().mean().sqrt() * 10 ** rng.uniform(-3, 0)


def trials(
    code: CyclicCode,
    count: int,
    *,
    lies: dict[str, Lie] = LIES,
    placements: tuple = PLACEMENTS,
    lengths: tuple[int, ...] = (64, LONG, 1, 7, 301),
    dtype: torch.dtype = torch.float32,
    seed: int = 0,
) -> Iterator[Trial]:
    """Decode `count` times with 1 to `s` liars, and new gradients every twenty. With no `lies`, nobody lies."""
    rng = np.random.default_rng([seed, code.num_workers, code.max_adversaries])
    for index in range(count):
        if index % 20 == 0:
            gradients = draw_gradients(code, rng, lengths[index // 20 % len(lengths)], dtype)
            honest = encode_all(code, gradients)
            scale = float(honest.square().mean().sqrt())
        messages, liars = honest.clone(), []
        if lies:
            place = placements[rng.integers(len(placements))]
            liars = place(code, int(rng.integers(1, code.max_adversaries + 1)), rng)
            lie = list(lies.values())[index % len(lies)]
            messages[liars] = lie(honest[liars].double(), scale, rng).to(dtype)
        total, suspects = code.decode(messages)
        yield Trial(set(liars), set(suspects), relative_error(total, gradients))
