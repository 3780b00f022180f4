"""Draw the experiments' figures."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from benchmarks.experiments.results import Result, group
from benchmarks.experiments.runs import PHASES
from benchmarks.figures import make_grid, save_figure

# The codes' curves lie on the clean run's. So that is a wide pale band, and they have hollow marks that nest.
_STYLES = {
    "clean": {"color": "#c8c8c8", "linewidth": 7},
    "mean": {"color": "#d55e00", "marker": "x"},
    "geometric_median": {"color": "#e69f00", "marker": "^", "linestyle": "-."},
    "median": {"color": "#cc79a7", "marker": "v", "linestyle": "-."},
    "trimmed_mean": {"color": "#56b4e9", "marker": "D", "linestyle": "--", "markersize": 4},
    "krum": {"color": "#d55e00", "marker": "x"},
    "detox": {"color": "#000000", "marker": "+", "linestyle": ":"},
    "repetition": {"color": "#0072b2", "marker": "o", "markersize": 9},
    "cyclic": {"color": "#009e73", "marker": "s", "markersize": 4, "linestyle": "--"},
}
_PHASE_COLORS = dict(zip(PHASES, ["#0072b2", "#c8c8c8", "#e69f00", "#009e73"], strict=True))
_AXIS_LABELS = {"step": "Step", "seconds": "Training time (s)"}


def _draw_curves(axes: Axes, results: Sequence[Result], against: str) -> None:
    for result in results:
        axes.plot(
            [test[against] for test in result.tests],
            [100 * test["accuracy"] for test in result.tests],
            label=result.label,
            markerfacecolor="none",
            markevery=max(1, len(result.tests) // 12),
            **_STYLES[result.run.method],
        )
    axes.set(xlabel=_AXIS_LABELS[against], ylabel="Test accuracy (%)")
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=against == "step", nbins=6, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.3)


def plot_accuracy(results: Sequence[Result], clean: Sequence[Result], path: Path) -> None:
    """Draw each attack's accuracy for one task and number of liars: against steps, and time if the task has targets."""
    run = results[0].run
    attacks = group(results, lambda run: run.attack)
    title = f"{run.task.model}: {run.liars} of {run.task.ranks} ranks lying at each step"
    scales = list(_AXIS_LABELS) if run.task.targets else ["step"]
    shape = (len(attacks), len(scales)) if run.task.targets else (1, len(attacks))
    figure, grid = make_grid(*shape, title, sharey=True)
    for axes, (attack, against) in zip(grid.flat, product(attacks, scales), strict=True):
        _draw_curves(axes, [*clean, *attacks[attack]], against)
        axes.set_title(f"Attack: {attack}", fontsize=10)
    save_figure(figure, path)


def _draw_phases(axes: Axes, names: Sequence[str], results: Sequence[Result]) -> None:
    left = np.zeros(len(results))
    for phase, color in _PHASE_COLORS.items():
        seconds = [result.phase_seconds[phase] for result in results]
        axes.barh(names, seconds, left=left, color=color, label=phase)
        left += seconds
    axes.invert_yaxis()
    axes.set_xlabel("Rank 0's time in a step (s)")


def plot_phases(results: Sequence[Result], path: Path) -> None:
    """Draw each method's step as a bar of phases, one panel a model and attack."""
    panels = group(results, lambda run: (run.task, run.attack, run.liars))
    figure, grid = make_grid(len(panels), 1, "Time by phase")
    figure.set_figheight(2.1 * len(panels) + 1)
    for axes, ((task, attack, liars), members) in zip(grid.flat, panels.items(), strict=True):
        _draw_phases(axes, [result.label for result in members], members)
        axes.set_title(f"{task.model}, {task.ranks} ranks, s = {liars}, attack: {attack}", fontsize=10)
        axes.set_ylabel("Method")
    save_figure(figure, path)


def plot_adversaries(results: Sequence[Result], path: Path) -> None:
    """Draw the step's phases against the number of adversaries, one panel a code."""
    task = results[0].run.task
    panels = group(results, lambda run: run.method)
    figure, grid = make_grid(1, len(panels), f"{task.model} on {task.ranks} ranks: time by number of adversaries")
    for axes, members in zip(grid.flat, panels.values(), strict=True):
        _draw_phases(axes, [str(result.run.liars) for result in members], members)
        axes.set_title(members[0].label, fontsize=10)
        axes.set_ylabel("Number of adversaries")
    longest = max(axes.get_xlim()[1] for axes in grid.flat)
    for axes in grid.flat:
        axes.set_xlim(0, longest)
    save_figure(figure, path)
