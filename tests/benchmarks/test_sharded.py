"""The benchmark of sharded models works at a tiny size. No timing is asserted."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.sharded.__main__ import TINY, parse_args, step_time
from benchmarks.sharded.job import Job
from benchmarks.sharded.model import Shape, count_parameters
from tests.examples.commands import python


@pytest.mark.extra
def test_both_tables(tmp_path):
    options = ["--tiny", "--shards=2", "--tokens=8", "--steps=2", "--rounds=1", f"--output={tmp_path}"]
    assert python("-m", "benchmarks.sharded", *options, cwd=tmp_path).count("\n| --- ") == 2
    (memory,), (time,) = (
        [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file.read_text().splitlines())]
        for file in (tmp_path / "memory.csv", tmp_path / "time.csv")
    )
    assert memory["memory ratio"] == pytest.approx(memory["DRACO peak (MiB)"] / memory["FSDP2 peak (MiB)"])
    assert 0 < memory["DRACO grown (MiB)"] < memory["DRACO peak (MiB)"]
    assert (time["ranks"], time["tokens a batch"], time["steps"]) == (6, 8, 2)


def test_the_model_has_100_million_parameters():
    assert count_parameters(Shape()) == pytest.approx(100e6, rel=0.01)


def test_the_sides_take_turns_and_their_medians_are_compared(monkeypatch):
    order = []

    def measure(job):
        order.append(job.is_plain)
        return SimpleNamespace(step_seconds=np.array([2, 2, 2] if job.is_plain else [2, 3, 8]))

    monkeypatch.setattr("benchmarks.sharded.__main__.measure", measure)
    row = step_time(Job(TINY, shards=2, tokens=8, steps=3), rounds=2)
    assert order == [True, False, True, False]
    assert [row[name] for name in ("steps", "time ratio", "lowest", "highest")] == [6, 1.5, 1, 4]


@pytest.mark.parametrize(
    ("option", "message"), [("--steps=0", "must be at least 1"), ("--shards=100000", "pass fewer --shards")]
)
def test_what_cannot_run_is_refused(option, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        parse_args([option, "--only=time"])
    assert message in capsys.readouterr().err
