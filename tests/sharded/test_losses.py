"""A sharded lane is lost, in the middle of a pass or of a save, and comes back with its slices."""

import functools
import os
import signal
import time
from pathlib import Path

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from lightning_draco import Adversary
from lightning_draco.state.folders import CheckpointFolder
from lightning_draco.state.saving import SliceSaver
from lightning_draco.state.verification import verify
from tests import ranks
from tests.losses.project import Fate, Mishap
from tests.sharded.models import Sliced, Zero, fit
from tests.training import same_bits


class FateInLayers(Fate):
    """It can also strike between two layers of a forward or a backward pass."""

    def setup(self, trainer, pl_module, stage):
        super().setup(trainer, pl_module, stage)
        layer = pl_module.net[1][0]
        layer.register_forward_hook(lambda *_: self.strike(trainer, "forward") if trainer.training else None)
        layer.register_full_backward_hook(lambda *_: self.strike(trainer, "backward"))

    def on_train_epoch_start(self, trainer, pl_module):
        """A rank that comes back runs this too, before its lane can gather."""
        with torch.no_grad():
            pl_module.net.eval()(torch.ones(1, 8, device=pl_module.device))
        pl_module.net.train()


def project(kind, mishaps, rank, *callbacks):
    saver = ModelCheckpoint("checkpoints", "last", enable_version_counter=False)
    options = {"max_epochs": 3, "enable_checkpointing": True}
    model = kind(noisy=True)
    result = fit(model, FateInLayers(mishaps), saver, *callbacks, save_distributed_checkpoint=True, trainer=options)
    assert all(each.marker.exists() for each in mishaps)
    verify("checkpoints/last.ckpt")
    return result, sorted(path.name for path in Path("checkpoints/last.ckpt").iterdir())


@functools.cache
def unbroken(kind, size):
    return ranks.run(functools.partial(project, kind, ()), size)[0]


def case(kind, size, *mishaps, marks=pytest.mark.extra):
    name = ", ".join(f"{each.how} {each.rank} in {each.place}" for each in mishaps)
    return pytest.param(kind, size, mishaps, marks=marks, id=f"{kind.__name__} on {size}: {name}")


@pytest.mark.parametrize(
    ("kind", "size", "mishaps"),
    [
        case(
            Sliced, 6, Mishap("kill", 4, "backward", 0, batch=2), Mishap("kill", 0, "save", 1), marks=pytest.mark.slow
        ),
        case(Sliced, 6, Mishap("raise", 0, "forward", 0, batch=2), Mishap("kill", 5, "validation", 1)),
        case(Sliced, 6, Mishap("raise", 4, "backward", 0, batch=3)),
        case(Sliced, 9, Mishap("kill", 0, "forward", 1, batch=1)),
        case(Sliced, 3, Mishap("raise", 1, "backward", 1, batch=1)),
        case(Zero, 6, Mishap("kill", 4, "backward", 0, batch=2), Mishap("kill", 0, "save", 1)),
    ],
)
def test_a_lane_comes_back_and_the_job_has_the_unbroken_bits(kind, size, mishaps):
    expected, pieces = unbroken(kind, size)
    results = ranks.run(functools.partial(project, kind, mishaps), size, restarts=len(mishaps), timeout=300)
    for result, found in results:
        assert same_bits(result.state, expected.state)
        assert result.metrics == expected.metrics
        assert found == pieces  # their names are their digests
        assert {event["kind"] for event in result.events} <= {"lost", "joined"}
    witness = results[size // 3 * min(set(range(3)) - {3 * each.rank // size for each in mishaps})][0]
    assert [event["rank"] for event in witness.events if event["kind"] == "lost"] == [each.rank for each in mishaps]


@pytest.mark.extra
def test_a_lie_while_a_lane_is_absent_stops_the_job():
    mishaps, liar = [Mishap("kill", 2, "step", 0, returns=False, batch=1)], Adversary(ranks=[1], start_step=3)
    outcomes = ranks.launch(lambda rank: project(Sliced, mishaps, rank, liar), 6)
    assert "A wrong value is still caught, but it now stops the job" in outcomes[0].output
    for rank in (0, 1, 3, 4):
        assert "Of 3 lanes, 1 is absent" in outcomes[rank].error
        assert "A sharded job can't compute it again" in outcomes[rank].error


@pytest.mark.extra
def test_a_lead_that_loses_its_lane_mate_in_a_save_leaves_the_draft_to_its_stand_in():
    mishap = Mishap("kill", 1, "pieces", 0, returns=False)

    def run(rank):
        def write(*args, original=SliceSaver._write):
            original(*args)
            if rank == 1:
                mishap.marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)

        def draft(*args, original=CheckpointFolder.draft):
            time.sleep(1)  # so that rank 0 has left by then
            original(*args)

        SliceSaver._write, CheckpointFolder.draft = write, draft
        return project(Sliced, [mishap], rank)[1], sorted(os.listdir("checkpoints"))

    outcomes = ranks.launch(run, 6)
    assert [each.value for each in outcomes[2:]] == [(unbroken(Sliced, 6)[1], ["last.ckpt"])] * 4
