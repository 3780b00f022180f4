"""Read finished runs, and derive the figures that tables and plots show."""

import json
import statistics
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.experiments.runs import METHODS, PHASES, Run

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Result:
    """A finished run.

    Attributes:
        run: Its settings.
        steps: For each step: its number, the seconds so far, the phases' seconds, and the accuracy or None.
        lies_caught: The sum of ``FaultMonitor.counts``.
    """

    run: Run
    steps: list[dict[str, Any]]
    lies_caught: int

    @property
    def label(self) -> str:
        """The method's name in tables and legends."""
        return METHODS[self.run.method].label

    @property
    def tests(self) -> list[dict[str, Any]]:
        """The steps after which the model was tested."""
        return [step for step in self.steps if step["accuracy"] is not None]

    @property
    def step_seconds(self) -> float:
        """The median time of a step. The first, which allocates the buffers, is left out."""
        return statistics.median(after["seconds"] - before["seconds"] for before, after in pairwise(self.steps))

    @property
    def phase_seconds(self) -> dict[str, float]:
        """Rank 0's median time in each phase, without the first step."""
        return {phase: statistics.median(step[phase] for step in self.steps[1:]) for phase in PHASES}

    def seconds_to(self, accuracy: float) -> float | None:
        """Return the training time until the first test that reached the accuracy, or None if none did."""
        return next((test["seconds"] for test in self.tests if test["accuracy"] >= accuracy), None)


def read_results(runs: Iterable[Run], output: Path) -> list[Result]:
    """Return the results of those runs that have finished, with the methods in their usual order."""
    paths = {run: run.result_path(output) for run in runs}
    results = [Result(run, **json.loads(path.read_text())) for run, path in paths.items() if path.exists()]
    return sorted(results, key=lambda result: (result.run.liars, list(METHODS).index(result.run.method)))


def group(results: Iterable[Result], key: Callable[[Run], Key]) -> dict[Key, list[Result]]:
    """Split the results by a property of their runs."""
    groups: dict[Key, list[Result]] = {}
    for result in results:
        groups.setdefault(key(result.run), []).append(result)
    return groups
