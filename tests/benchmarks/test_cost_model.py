"""The cost model's arithmetic, and the page that quotes it."""

import random

import pytest

from benchmarks.cost_model import Cluster, main, project, step_seconds
from tests.examples.commands import CHECKOUT


def test_a_case_worked_by_hand():
    cluster = Cluster(
        gpus_per_host=2,
        tokens=1000,
        teraflops=6,
        hash_rate=2,
        checksum_rate=4,
        local_rate=4,
        network_rate=1,
    )
    # 7 hosts make 3 lanes of 2 hosts, with one to spare. The gradient is 4 GB.
    step = project(cluster, gpus=14, parameters=1e9)
    expected = {"shards": 4, "compute (s)": 1, "transfers (s)": 1 + 4, "hashing (s)": 2 + 1}
    assert {name: step[name] for name in expected} == pytest.approx(expected)


def simulated_step(compute, buckets, on_device, elsewhere, after):
    """The same pipeline, played bucket by bucket. A bucket's work on the GPU holds up the backward pass."""
    ready = done = compute / 3
    for _ in range(buckets):
        ready += 2 * compute / 3 / buckets
        done = max(ready, done) + (on_device + elsewhere) / buckets
        ready += on_device / buckets
    return done + after


def test_the_overlap_is_that_of_a_pipeline():
    dice = random.Random(0)
    for _ in range(100):
        case = dice.random(), dice.randint(1, 20), dice.random() / 4, dice.random(), dice.random()
        assert step_seconds(*case) == pytest.approx(simulated_step(*case))


@pytest.mark.slow
def test_the_rates_are_the_compiled_kernels():
    kernel = pytest.importorskip("benchmarks.kernel", exc_type=ImportError)
    rates = kernel.projected_rates(kernel.H100)
    assert (Cluster.hash_rate, Cluster.checksum_rate) == pytest.approx(tuple(rates), rel=0.05)


def test_the_page_quotes_what_the_command_prints(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["cost_model"])
    main()
    table = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    assert len(table) > 2
    assert "\n".join(table) in (CHECKOUT / "docs" / "cost-model.md").read_text(encoding="utf-8")


def test_a_time_of_zero_is_taken(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["cost_model", "--vote-time=0"])
    main()
    assert "headers and ballots: 0\n" in capsys.readouterr().out


def test_a_rate_of_zero_is_refused(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["cost_model", "--hash-rate=0"])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert "--hash-rate must be above zero" in capsys.readouterr().err
