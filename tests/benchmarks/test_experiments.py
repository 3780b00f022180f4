"""Each experiment works at a tiny size, and the report follows from the runs. No timing is asserted."""

import csv
import shutil
from pathlib import Path

import pytest

from benchmarks.experiments.presets import EXPERIMENTS, PRESETS
from benchmarks.experiments.report import times_to_accuracy, write_report
from benchmarks.experiments.results import Result, read_results
from benchmarks.experiments.runs import METHODS, Run, Task
from tests.examples.commands import data_folder, python

COMMAND = ["-m", "benchmarks.experiments", "--preset=tiny"]


@pytest.fixture(scope="module")
def data() -> Path:
    return data_folder("MNIST", "cifar-10-batches-bin", "rt-polaritydata")


@pytest.fixture(scope="module")
def output(tmp_path_factory, data) -> Path:
    folder = tmp_path_factory.mktemp("experiments")
    python(*COMMAND, "--data-dir", data, "--output", folder, cwd=folder, timeout=500)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_each_experiment_has_its_table_csv_and_plot(output, experiment):
    assert f"## {experiment}" in (output / "report.md").read_text(encoding="utf-8")
    steps = list(csv.DictReader((output / f"{experiment}-steps.csv").read_text().splitlines()))
    assert len(steps) == sum(run.task.steps for run in PRESETS["tiny"]() if run.experiment == experiment)
    (plot,) = output.glob(f"{experiment}*.png")
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_codes_catch_every_lie_and_follow_the_clean_run(output):
    results = read_results([run for run in PRESETS["tiny"]() if run.experiment == "convergence"], output)
    by_method = {result.run.method: result for result in results}
    clean = by_method["clean"].tests[-1]["accuracy"]
    assert by_method["mean"].tests[-1]["accuracy"] < clean - 0.1
    for code in ("repetition", "cyclic"):
        assert by_method[code].lies_caught == by_method[code].run.task.steps
        assert by_method[code].tests[-1]["accuracy"] == pytest.approx(clean, abs=0.01)


@pytest.mark.extra
def test_only_the_missing_run_is_done_again(output, data, tmp_path):
    shutil.copytree(output / "runs", tmp_path / "runs")
    missing, *kept = (run.result_path(tmp_path) for run in PRESETS["tiny"]())
    missing.unlink()
    before = [path.read_bytes() for path in kept]
    python(*COMMAND, "--data-dir", data, "--output", tmp_path, cwd=tmp_path)
    assert missing.exists()
    assert [path.read_bytes() for path in kept] == before


@pytest.mark.slow
def test_the_report_works_from_a_few_runs(output, tmp_path):
    assert write_report([], tmp_path) == ""
    results = read_results(PRESETS["tiny"](), output)
    for method in ("clean", "cyclic"):
        assert METHODS[method].label in write_report([r for r in results if r.run.method == method], tmp_path)


@pytest.mark.extra
def test_missing_data_is_reported_before_any_run(tmp_path):
    error = python(*COMMAND, "collusion", "--data-dir", tmp_path, cwd=tmp_path, fails=True)
    assert "rt-polarity.neg is missing" in error
    assert "Traceback" not in error


def test_speed_ups_compare_the_first_tests_that_reach_a_target():
    task = Task("FC", 3, 6, 3, 0.1, test_every=1, targets=(0.5, 0.8, 0.9))

    def result(method: str, step_seconds: float, accuracies: list[float]) -> Result:
        steps = [{"seconds": step * step_seconds, "accuracy": value} for step, value in enumerate(accuracies, 1)]
        return Result(Run("convergence", task, method, "constant", 1), steps, lies_caught=0)

    _, row = times_to_accuracy([result("geometric_median", 3, [0.1, 0.5, 0.7]), result("cyclic", 2, [0.6, 0.4, 0.8])])
    assert [row["50%"], row["80%"], row["90%"]] == ["2.0 (3.00×)", "6.0 (∞)", "not reached"]


@pytest.mark.parametrize("preset", PRESETS)
def test_every_run_of_a_preset_has_a_name_of_its_own_and_a_batch_that_its_shards_divide(preset):
    runs = PRESETS[preset]()
    assert {run.experiment for run in runs} == ({"convergence"} if preset == "long" else set(EXPERIMENTS))
    assert len({run.name for run in runs}) == len(runs)
    for run in runs:
        repeated = METHODS[run.method].options["code"] == "repetition"
        shards = run.task.ranks // (2 * (run.tolerated or run.liars) + 1 if repeated else 1)
        assert run.task.global_batch_size % shards == 0, run.name
