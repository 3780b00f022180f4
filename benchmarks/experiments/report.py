"""Turn whatever runs have finished into Markdown tables, CSV files and plots."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.experiments import plots
from benchmarks.experiments.results import Result, group
from benchmarks.experiments.runs import Task
from benchmarks.tables import Rows, markdown, write_csv


def _describe(result: Result) -> dict[str, object]:
    return {"attack": result.run.attack or "none", "s": result.run.liars, "method": result.label}


def final_accuracies(results: Sequence[Result]) -> Rows:
    """Return each method's last accuracy, one row an attack and number of liars."""
    clean = {result.label: 100 * result.tests[-1]["accuracy"] for result in results if not result.run.attack}
    cases = group([result for result in results if result.run.attack], lambda run: (run.attack, run.liars))
    return [
        {"attack": attack, "s": liars, **clean, **{r.label: 100 * r.tests[-1]["accuracy"] for r in members}}
        for (attack, liars), members in cases.items()
    ] or [clean]


def times_to_accuracy(results: Sequence[Result]) -> Rows:
    """Return the seconds to reach each target, and for the codes the speed-up over the geometric median."""
    rows = []
    for members in group(results, lambda run: (run.attack, run.liars)).values():
        rival = next((result for result in members if result.run.method == "geometric_median"), None)
        for result in members:
            compared = rival if result.run.method in ("repetition", "cyclic") else None
            times = {f"{target:.0%}": _time_cell(result, compared, target) for target in result.run.task.targets}
            rows.append({**_describe(result), "step (s)": result.step_seconds, **times})
    return rows


def _time_cell(result: Result, rival: Result | None, target: float) -> str:
    seconds = result.seconds_to(target)
    if seconds is None:
        return "not reached"
    if rival is None:
        return f"{seconds:.1f}"
    rival_seconds = rival.seconds_to(target)
    return f"{seconds:.1f} ({'∞' if rival_seconds is None else f'{rival_seconds / seconds:.2f}×'})"


def phase_times(results: Sequence[Result]) -> Rows:
    """Return the median seconds of each phase and of the whole step."""
    return [{**_describe(r), **r.phase_seconds, "whole step": r.step_seconds} for r in results]


def _tables(experiment: str, task: Task, results: Sequence[Result]) -> Iterator[tuple[str, str, Rows]]:
    if task.test_every:
        yield "accuracy", f"Test accuracy (%) after {task.steps} steps:", final_accuracies(results)
    if task.targets:
        caption = "Seconds to reach a test accuracy, and in brackets the speed-up over the geometric median:"
        yield "time-to-accuracy", caption, times_to_accuracy(results)
    if experiment in ("phases", "adversaries"):
        caption = "Rank 0's seconds in each phase of a step. Waiting for other ranks counts as communicating:"
        yield "seconds", caption, phase_times(results)


def _draw(experiment: str, results: Sequence[Result], output: Path) -> None:
    if experiment == "phases":
        plots.plot_phases(results, output / "phases.png")
    elif experiment == "adversaries":
        plots.plot_adversaries(results, output / "adversaries.png")
    else:
        attacked = [result for result in results if result.run.attack]
        for (task, liars), members in group(attacked, lambda run: (run.task, run.liars)).items():
            clean = [result for result in results if result.run.task == task and not result.run.attack]
            plots.plot_accuracy(members, clean, output / f"{experiment}-{task.model}-s{liars}.png")


def write_report(results: Sequence[Result], output: Path) -> str:
    """Write the CSV files and the plots, and return the tables as Markdown."""
    parts = []
    for experiment, members in group(results, lambda run: run.experiment).items():
        steps = [
            {"model": r.run.task.model, "ranks": r.run.task.ranks, **_describe(r), **step}
            for r in members
            for step in r.steps
        ]
        write_csv(output / f"{experiment}-steps.csv", steps)
        _draw(experiment, members, output)
        for task, same_task in group(members, lambda run: run.task).items():
            parts.append(f"## {experiment}: {task.model}, {task.ranks} ranks, global batch {task.global_batch_size}")
            for name, caption, rows in _tables(experiment, task, same_task):
                write_csv(output / f"{experiment}-{task.model}-{name}.csv", rows)
                parts += [caption, markdown(rows)]
    return "\n\n".join(parts)
