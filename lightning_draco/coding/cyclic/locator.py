"""Finding the liars, and a decoding vector that cancels them, from the projections of the messages.

With `y_j` the conjugate of worker `j`'s point and `R_j` its message, the Fourier coefficient
`S_m = sum_j R_j y_j^(P - 2s - 1 + m) / P` is the wanted total for `m = 0`. For `m = 1 .. 2s` it is a syndrome, and
zero for honest messages. A locator is a polynomial that vanishes at the liars' `y_j`: multiplying the messages by its
values removes the lies, and uses up as many syndromes as it has roots.

Rounding leaves many locators that fit the syndromes, so a worker is named only if all of them vanish at its point.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from lightning_draco.errors import DracoError

# How much more the final fit cares for cancelling the syndromes than for keeping the rounding small.
_RIDGE = 4.0
_MAX_SETS_TRIED = 3000
_ARITHMETIC_ROUNDING = 2.0**-46


class Location(NamedTuple):
    """What the syndromes showed.

    Attributes:
        weights: The decoding vector. It is zero for the suspects.
        syndrome_weights: The vectors that give the syndromes which erasing the suspects has left, one a row.
        suspects: The workers who lied for sure.
        settled: Whether the other messages agree to rounding. If not, `weights` cancels lies that have no sure owner.
    """

    weights: np.ndarray
    syndrome_weights: np.ndarray
    suspects: tuple[int, ...]
    settled: bool


def locate(
    points: np.ndarray, max_adversaries: int, projections: np.ndarray, floors: np.ndarray, erased: list[int]
) -> Location:
    """Erase liars in rounds. Each round lowers the noise floor, and may lay bare a lie that a larger one had hidden.

    Args:
        points: The workers' evaluation points, `[P]`.
        max_adversaries: `s`.
        projections: The projected messages, `[K, P]`.
        floors: A positive bound on each message's rounding, `[P]`.
        erased: The workers who are known to have lied.

    Raises:
        DracoError: If no `s` liars can explain the syndromes.
    """
    while True:
        state = _Round(points.conj(), max_adversaries, projections, floors, erased)
        suspects = tuple(sorted(erased))
        if state.is_settled():
            # Nothing random goes into these weights, so an unattacked run repeats bit for bit.
            return Location(state.weights, state.syndrome_weights, suspects, settled=True)
        fit = _Fit(state)
        liars = fit.sure_liars()
        if not liars:
            return Location(state.weights * fit.best_locator(), state.syndrome_weights, suspects, settled=False)
        erased = erased + liars


class _Round:
    """The syndromes and their noise, once the workers in `erased` are left out."""

    def __init__(
        self, nodes: np.ndarray, max_adversaries: int, projections: np.ndarray, floors: np.ndarray, erased: list[int]
    ) -> None:
        count = len(nodes)
        self.max_adversaries = max_adversaries
        self.erased = erased
        self.budget = max_adversaries - len(erased)
        self.nodes = nodes
        if self.budget < 0:
            raise self.unexplained()
        self.is_kept = np.ones(count, dtype=bool)
        self.is_kept[erased] = False
        eraser = (1 - nodes[:, None] / nodes[erased]).prod(axis=1) * self.is_kept
        # `y^P = 1`, and the small negative power is the more accurate.
        self.weights = eraser * nodes.conj() ** (2 * max_adversaries + 1) / count
        self.syndrome_weights = self.weights * nodes ** np.arange(1, max_adversaries + self.budget + 1)[:, None]
        kept_projections = np.where(self.is_kept, projections, 0)
        self.syndromes = kept_projections @ self.syndrome_weights.T
        # This arithmetic rounds too, at the size of its largest term, and no locator removes that.
        arithmetic = _ARITHMETIC_ROUNDING * norm(kept_projections * self.weights, axis=0).max()
        # Each worker's share in the noise of one syndrome.
        self.noise = np.where(self.is_kept, floors * abs(self.weights) + arithmetic, 0)

    def is_settled(self) -> bool:
        return bool(norm(self.syndromes) <= math.sqrt(self.syndromes.shape[1]) * norm(self.noise))

    def unexplained(self) -> DracoError:
        known = f", even without the workers {sorted(self.erased)}" if self.erased else ""
        return DracoError(
            f"The messages of the {len(self.nodes)} workers disagree in a way that {self.max_adversaries} liars can't"
            f" explain{known}. Either more workers are faulty, or the holders of a shard computed different gradients:"
            " raise `max_adversaries`, or make the computation deterministic."
        )


class _Fit:
    """The locators with at most `budget` roots that fit one round's syndromes.

    A locator `l` fits if `|hankel @ l| <= |noise * l(y)|`, as the true one does. In the basis used here, a locator
    with the coordinates `c` has `|c|` on the right and `|misfits * c|` on the left.
    """

    def __init__(self, state: _Round) -> None:
        self.state = state
        if state.budget == 0:
            raise state.unexplained()
        size = state.budget + 1
        self.noise = state.noise * math.sqrt(state.max_adversaries)
        self.hankel = np.lib.stride_tricks.sliding_window_view(state.syndromes, size, axis=1).reshape(-1, size)
        powers = state.nodes[:, None] ** np.arange(size)
        whitener = np.linalg.inv(np.linalg.qr(self.noise[:, None] * powers, mode="r"))
        _, singular_values, rotation = np.linalg.svd(self.hankel @ whitener)
        self.misfits = np.pad(singular_values, (0, size - len(singular_values)))
        self.basis = whitener @ rotation.conj().T
        self.values = powers @ self.basis

    def sure_liars(self) -> list[int]:
        """List the workers at whose points every fitting locator vanishes."""
        budget = self.state.budget
        candidates = self._possible_roots()
        # With fewer liars than the budget the true locator has a root to spare, and every worker is a candidate.
        if len(candidates) < budget:
            raise self.state.unexplained()
        if len(candidates) == budget:
            return candidates.tolist()
        liars = self._forced_roots(candidates)
        if not liars and math.comb(len(candidates), budget) <= _MAX_SETS_TRIED:
            liars = self._common_roots(candidates)
        if len(liars) > budget:
            raise self.state.unexplained()
        return liars

    def best_locator(self) -> np.ndarray:
        """Evaluate the locator with the constant term one that leaves least of the syndromes and of the rounding."""
        damping = 1 / np.hypot(1, _RIDGE * self.misfits)
        coordinates = (damping / damping.max()) ** 2 * self.basis[0].conj()
        return self.values @ coordinates / (self.basis[0] @ coordinates)

    def _possible_roots(self) -> np.ndarray:
        """List the kept workers at whose points some fitting locator vanishes."""
        kept = np.flatnonzero(self.state.is_kept)
        vanishing = np.linalg.qr(self.values[kept, :, None].conj(), mode="complete")[0][:, :, 1:]
        least_misfit = np.linalg.svd(self.misfits[:, None] * vanishing, compute_uv=False)[:, -1]
        return kept[least_misfit <= 1]

    def _forced_roots(self, candidates: np.ndarray) -> list[int]:
        """List the candidates where fitting locators are all too small for one to have its roots on the others."""
        nodes = self.state.nodes
        # A fitting locator with `|c| = 1` has `sum((1 + misfits^2) |c|^2) <= 2`; Cauchy-Schwarz bounds its values.
        ceilings = math.sqrt(2) * norm(self.values / np.hypot(1, self.misfits), axis=1)
        distances = abs(nodes[:, None] - nodes)
        # One choice of roots, the nearest candidates, bounds `growth` from below, and rules most workers out cheaply.
        nearest = candidates[np.argsort(distances[np.ix_(candidates, candidates)])[:, 1 : self.state.budget + 1]]
        least_growth = (distances[:, nearest] / distances[candidates[:, None], nearest]).prod(axis=2)
        forced = []
        for worker in candidates[ceilings[candidates] * norm(self.noise[:, None] * least_growth, axis=0) < 1]:
            others = candidates[candidates != worker]
            ratios = np.sort(distances[:, others] / distances[worker, others], axis=1)
            # The most that `|l(y)| / |l(y_worker)|` can be if the roots of `l` are all among the others.
            growth = ratios[:, -self.state.budget :].prod(axis=1)
            if ceilings[worker] * norm(self.noise * growth) < 1:
                forced.append(int(worker))
        return forced

    def _common_roots(self, candidates: np.ndarray) -> list[int]:
        """Try every set of candidates as the roots, and list the workers who are in all the sets that fit."""
        state = self.state
        sets = np.array(list(itertools.combinations(candidates.tolist(), state.budget)))
        coefficients = np.zeros((state.budget + 1, len(sets)), dtype=complex)
        coefficients[0] = 1
        values = np.ones((len(state.nodes), len(sets)), dtype=complex)
        for roots in state.nodes[sets.T]:
            coefficients[1:] -= coefficients[:-1] / roots
            values *= 1 - state.nodes[:, None] / roots
        fitting = sets[norm(self.hankel @ coefficients, axis=0) <= norm(self.noise[:, None] * values, axis=0)]
        if not len(fitting):
            raise state.unexplained()
        workers, counts = np.unique(fitting, return_counts=True)
        return workers[counts == len(fitting)].tolist()
