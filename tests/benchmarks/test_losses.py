"""The benchmark of a loss and a return works at a tiny size. No timing is asserted."""

import re

import psutil
import pytest
import torch
from matplotlib.image import imread

from benchmarks.losses.__main__ import main
from benchmarks.losses.rank import Step
from benchmarks.losses.trials import Cycle

pytestmark = pytest.mark.slow


def test_the_table_and_the_picture(tmp_path, capsys, monkeypatch):
    # Once a test has built a Trainer in this process, torch takes every fork for one that broke a CUDA context.
    monkeypatch.setattr(torch.cuda, "_is_in_bad_fork", lambda: False)
    children = psutil.Process().children()

    status = main(["--tiny", "--repeats", "1", "--picture", str(tmp_path / "steps.png")])

    printed = capsys.readouterr()
    assert status == 0, printed.err
    names, _, cells = (line.strip("| ").split(" | ") for line in printed.out.splitlines() if line.startswith("|"))
    row = dict(zip(names, cells, strict=True))
    assert (row["Job"], row["State (MB)"], row["Kills, restarts"]) == ("FC, 3 hosts × 2", "8.27", "1, 1")
    for name in ("Pause for a kill (s)", "Pause for the return (s)", "Its transfer (s)", "Restart (s)"):
        assert re.fullmatch(r"(-?\d+\.\d+) \(\1\)", row[name]), row
    assert imread(tmp_path / "steps.png").std() > 0
    assert set(psutil.Process().children()) <= set(children)


def test_a_pause_is_the_worst_survivors_longest_step_less_the_median_of_those_that_follow():
    def survivor(loss, back):
        seconds = [(3, 3)] * 5 + [(2, 2), (loss, 2), *[(2, 2)] * 5] + [(2, 2), (back, 3), *[(3, 3)] * 6]
        return [Step(n, sum(each for each, _ in seconds[: n + 1]), lanes) for n, (_, lanes) in enumerate(seconds)]

    cycle = Cycle(killed=15.5, started=34.5, survivors=[survivor(7, 10), survivor(6, 12)])
    assert (cycle.step_seconds, cycle.kill_pause, cycle.return_pause) == (3, 5, 9)
