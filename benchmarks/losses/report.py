"""The table and the picture."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import ceil
from pathlib import Path
from statistics import median, median_low

from matplotlib.axes import Axes

from benchmarks.figures import make_grid, save_figure
from benchmarks.losses.rank import LANES, Case
from benchmarks.losses.trials import Cycle

_STEP_STYLES = {
    LANES: {"label": f"a step with {LANES} lanes", "color": "#0072b2", "marker": "o"},
    LANES - 1: {"label": f"a step with {LANES - 1} lanes", "color": "#e69f00", "marker": "s"},
}


@dataclass
class Result:
    """All that was measured of one case. Transfers and restarts are in seconds."""

    case: Case
    cycles: list[Cycle]
    transfers: list[float]
    restarts: list[float] = field(default_factory=list)

    def row(self) -> dict[str, object]:
        """Return its line of the table."""
        return {
            "Job": str(self.case),
            "Step (ms)": 1e3 * median(cycle.step_seconds for cycle in self.cycles),
            "Pause for a kill (s)": _median_and_worst([cycle.kill_pause for cycle in self.cycles], 2),
            "Pause for the return (s)": _median_and_worst([cycle.return_pause for cycle in self.cycles], 2),
            "State (MB)": self.case.state_bytes / 1e6,
            "Its transfer (s)": _median_and_worst(self.transfers, 3),
            "Restart (s)": _median_and_worst(self.restarts, 1),
            "Kills, restarts": f"{len(self.cycles)}, {len(self.restarts)}",
        }


def _median_and_worst(seconds: Sequence[float], digits: int) -> str:
    return f"{median(seconds):.{digits}f} ({max(seconds):.{digits}f})"


def plot_steps(results: Sequence[Result], path: Path) -> None:
    """Draw a survivor's steps, one panel a case, for the cycle whose pauses add up to the median."""
    columns = min(len(results), 2)
    figure, grid = make_grid(ceil(len(results) / columns), columns, "A survivor's steps through a loss and a return")
    for axes, result in zip(grid.flat, results, strict=False):
        by_pauses = {cycle.kill_pause + cycle.return_pause: cycle for cycle in result.cycles}
        _draw_cycle(axes, by_pauses[median_low(by_pauses)])
        state, restart = result.case.state_bytes / 1e6, median(result.restarts)
        axes.set_title(f"{result.case}\n{state:.0f} MB of state; a restart takes {restart:.0f} s", fontsize=10)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, path)


def _draw_cycle(axes: Axes, cycle: Cycle) -> None:
    steps = cycle.survivors[0]
    points = [(step.end - cycle.killed, step.end - last.end, step.lanes) for last, step in pairwise(steps)]
    ends, seconds, _ = zip(*points, strict=True)
    axes.plot(ends, seconds, color="#c8c8c8")
    for lanes, style in _STEP_STYLES.items():
        axes.plot(*zip(*(point[:2] for point in points if point[2] == lanes), strict=True), ls="", ms=4, **style)
    axes.axvline(0, color="#d55e00", linestyle="--", label="a rank is killed")
    axes.axvline(cycle.started - cycle.killed, color="#009e73", linestyle=":", label="it is started again")
    lost = next(index for index, point in enumerate(points) if point[2] < LANES)
    back = next(index for index, point in enumerate(points) if index > lost and point[2] == LANES)
    for index, name in ((lost, "loss"), (back, "return")):
        axes.annotate(name, points[index][:2], xytext=(5, 5), textcoords="offset points", fontsize=9)
    axes.set(xlabel="End of the step, from the kill (s)", ylabel="Step time (s)", ylim=(0, 1.15 * max(seconds)))
    axes.grid(alpha=0.3)
