"""The cost model's arithmetic, and the page that quotes it."""

import inspect
import random
from dataclasses import fields

import pytest

from benchmarks.cost_model import sharded
from benchmarks.cost_model.__main__ import main
from benchmarks.cost_model.cluster import Cluster
from benchmarks.cost_model.replicated import check_seconds, project, project_samples, step_seconds
from lightning_draco import DracoStrategy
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


def test_a_spot_check_worked_by_hand():
    cluster = Cluster(tokens=1000, bytes_per_token=1e6, direct_rate=2, memory_rate=8, hash_rate=2)
    # The batch is 1 GB, and the weights and each gradient are 4 GB.
    assert check_seconds(cluster, parameters=1e9, compute=3) == pytest.approx(0.5 + 1 + 3 + 2 * 2)


@pytest.mark.parametrize("tolerated", [1, 2])
def test_a_sample_costs_only_its_passes_where_all_else_is_free(tolerated):
    free = {option.name: 1e15 for option in fields(Cluster) if option.name.endswith("_rate")}
    cluster = Cluster(max_adversaries=tolerated, check_every_n_steps=10, vote_time=0, mate_time=0, **free)
    expected = [2 * tolerated + 1, tolerated + 1, 1.1]
    assert list(project_samples(cluster, gpus=240, parameters=1e9).values()) == pytest.approx(expected * 2)


def test_only_a_checked_step_hashes():
    def costs(**options):
        return project_samples(Cluster(**options), gpus=48, parameters=1e9)

    rare, slow_and_rare = (costs(check_every_n_steps=10**12, hash_rate=rate) for rate in (640, 1))
    assert slow_and_rare["spot checks"] == pytest.approx(rare["spot checks"])
    assert slow_and_rare["2 replicas"] > rare["2 replicas"]
    assert costs(hash_rate=1)["spot checks"] > costs()["spot checks"]


def test_a_sharded_step_worked_by_hand():
    rates = {"hash_rate": 2, "checksum_rate": 4, "memory_rate": 100, "local_rate": 1, "network_rate": 1}
    cluster = Cluster(gpus_per_host=2, tokens=1000, teraflops=1, vote_time=0, mate_time=0, **rates)
    # On 2 hosts, gathering 2 GB takes 2 s, as the forward pass does, and summing 4 GB takes 4 s.
    step = sharded.project(cluster, sharded.Model(1e9, blocks=10), shards=4)
    plain = (2 + 0.2) + (6 + 0.4) + (8 + 6) / 100
    hashing, copies = (2 * 1.5 + 1) / 2 + 1, (8 + 4 * (7 + 3.5)) / 100
    assert step["FSDP2 step (s)"] == pytest.approx(plain)
    assert step["step (s)"] == pytest.approx(plain + hashing + copies)


@pytest.mark.parametrize("parameters", [1e9, 7e9, 70e9])
def test_the_fewest_shards_fit_and_one_less_does_not(parameters):
    cluster, model = Cluster(), sharded.Model(parameters, blocks=80)
    fewest, room = sharded.fewest_shards(cluster, model), cluster.gpu_memory - cluster.activation_memory
    assert sharded.gigabytes_held(cluster, model, fewest) <= room
    assert fewest == 1 or sharded.gigabytes_held(cluster, model, fewest - 1) > room


def test_a_model_whose_blocks_fit_no_gpu_is_said_not_to_fit(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["cost_model", "--gpu-memory=40"])
    main()
    assert "| 70B | none fits |" in capsys.readouterr().out


def test_the_interval_is_the_strategys():
    assert Cluster.check_every_n_steps == inspect.signature(DracoStrategy).parameters["check_every_n_steps"].default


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
    tables = [block.strip() for block in capsys.readouterr().out.split("\n\n") if block.startswith("|")]
    assert len(tables) == 3
    for table in tables:
        assert table in (CHECKOUT / "docs" / "cost-model.md").read_text(encoding="utf-8")


def test_a_time_of_zero_is_taken(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["cost_model", "--vote-time=0"])
    main()
    assert "headers and ballots: 0\n" in capsys.readouterr().out


def test_a_rate_of_zero_is_refused(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["cost_model", "--hash-rate=0"])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert "--hash-rate must be above zero" in capsys.readouterr().err
