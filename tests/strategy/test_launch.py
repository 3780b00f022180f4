"""Lightning's own launchers, with the Trainer of either namespace."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from lightning_draco import Adversary
from tests.ranks import launch, run
from tests.training import same_bits, train


@pytest.fixture(scope="module")
def clean_state():
    def scenario(rank):
        import pytorch_lightning

        pytorch_lightning.seed_everything(1)
        return train(seed=None, trainer={"max_steps": 5}).state

    return run(scenario, 3)[0]


@pytest.mark.parametrize(
    ("namespace", "start_method", "view"),
    [
        pytest.param("pytorch_lightning", "popen", "ddp", marks=pytest.mark.slow),
        pytest.param("lightning.pytorch", "spawn", "ddp", marks=pytest.mark.extra),
        pytest.param("lightning.pytorch", "fork", "ddp", marks=pytest.mark.slow),
        pytest.param("pytorch_lightning", "spawn", "processes", marks=pytest.mark.extra),
        pytest.param("lightning.pytorch", "popen", "processes", marks=pytest.mark.extra),
        pytest.param("pytorch_lightning", "fork", "processes", marks=pytest.mark.extra),
    ],
)
def test_the_launching_process_gets_the_clean_model_and_the_counts(
    namespace, start_method, view, clean_state, tmp_path
):
    command = [sys.executable, "-m", "tests.strategy.script", namespace, start_method, view, tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    result = torch.load(tmp_path / "result.pt")
    assert same_bits(result["state"], clean_state)
    assert result["counts"] == {0: 5}
    assert ("the subclass ran" in done.stdout) == (start_method != "popen")


def test_one_start_up_line_says_what_the_job_is():
    def scenario(rank):
        train(trainer={"max_steps": 1})
        train(code="cyclic", trainer={"max_steps": 1})

    outcomes = launch(scenario, 7)
    assert [line for outcome in outcomes for line in outcome.output.splitlines() if line.startswith("DRACO: s=")] == [
        "DRACO: s=1, fault domain 'rank', repetition code, 7 ranks, 2 shards, 1 spares, global batch 8; peer topology,"
        " no rank is trusted.",
        "DRACO: s=1, fault domain 'rank', cyclic code, 7 ranks, 7 shards, 0 spares, global batch 28; server topology"
        " (code='cyclic' needs a server), rank 0 and its host are trusted.",
    ]


@pytest.mark.parametrize("topology", ["peer", "server"])
@pytest.mark.slow
def test_a_whole_lying_host_is_outvoted_and_named(topology):
    def scenario(rank):
        liars = [Adversary(ranks=[2, 3]), Adversary("gaussian", ranks=[2, 3], target="protocol")]
        options = {"topology": topology, "trainer": {"max_epochs": 1}}
        return train(**options), train(*liars, **options)

    outcomes = launch(scenario, 8, nodes=4)
    clean, attacked = outcomes[0].value
    assert all(same_bits(outcome.value[1].state, clean.state) for outcome in outcomes)
    assert set(attacked.counts) == {2, 3}
    assert "fault domain 'host', repetition code, 8 ranks, 2 shards, 2 spares" in outcomes[0].output
    assert "rank 3 (node-1): a suspect in" in outcomes[0].output
