"""What DRACO turns on so that replicas on an accelerator compute the same bits, and the ways out."""

import os
import warnings
from unittest import mock

import pytest
import pytorch_lightning as pl
import torch
from torch._inductor import config as inductor
from torch.utils._python_dispatch import TorchDispatchMode
from torchmetrics.classification import MulticlassConfusionMatrix

from lightning_draco import DracoStrategy
from lightning_draco.compat import kernels
from lightning_draco.compat.patches import Patches
from lightning_draco.step import determinism
from tests import ranks
from tests.device.machines import Machine, SharedGPUs
from tests.device.memory import NAME
from tests.device.scenarios import Model

CUBLAS = "CUBLAS_WORKSPACE_CONFIG"
ONE_STEP = {"max_steps": 1}


def flags():
    mode = torch.get_deterministic_debug_mode()
    return ("off", "warn", "raise")[mode], torch.backends.cudnn.benchmark


class NotesFlags(Model):
    def training_step(self, batch, batch_idx):
        self.notes["flags"] = flags()
        return self.loss(batch)


class HasNoDeterministicKernel(NotesFlags):
    def training_step(self, batch, batch_idx):
        batch[0].clone().put_(batch[1], batch[0][:, 0])
        return super().training_step(batch, batch_idx)


def try_each_mode(job):
    """For each: the flags during the run and after it, or its error with the notes, and the warnings."""
    cases = {
        "default": (NotesFlags, {"benchmark": True}, {}),
        "median": (HasNoDeterministicKernel, {}, {"vote": "median"}),
        "warn": (HasNoDeterministicKernel, {"deterministic": "warn", "benchmark": False}, {}),
        "refused": (HasNoDeterministicKernel, {"deterministic": False}, {}),
    }
    found = {}
    for name, (model, trainer, strategy) in cases.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                during = job.fit(model(), trainer=trainer | ONE_STEP, **strategy).notes["flags"]
            except RuntimeError as error:
                during = " ".join([str(error), *getattr(error, "__notes__", ())])
        found[name] = during, flags(), " ".join(str(each.message) for each in caught)
    return found


@pytest.fixture(scope="module", params=[NAME, pytest.param("cuda", marks=pytest.mark.gpu)])
def modes(request):
    return Machine(request.param, 3).run(try_each_mode)


def test_the_flags_are_set_for_the_run_and_put_back(modes):
    assert {each["default"][:2] for each in modes} == {(("raise", False), ("off", True))}


def test_the_median_vote_leaves_the_flags_alone(modes):
    assert {each["median"][0] for each in modes} == {("off", True)}


def test_the_trainers_warn_stays_and_rank_0_says_what_it_risks(modes):
    assert {each["warn"][:2] for each in modes} == {(("warn", False), ("warn", False))}
    assert ["honest ranks are named as faulty" in each["warn"][2] for each in modes] == [True, False, False]


def test_a_refused_operation_comes_with_the_ways_out(modes):
    for error, after, warned in (each["refused"] for each in modes):
        assert "put_ does not have a deterministic implementation" in error
        # Python 3.10 has no notes.
        assert all(way in error + warned for way in ('`Trainer(deterministic="warn")`', '(vote="median")'))
        assert after == ("off", False)


class LargestTensor(TorchDispatchMode):
    nbytes = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.nbytes = max(self.nbytes, getattr(result, "nbytes", 0))
        return result


def test_a_confusion_matrix_makes_no_tensor_larger_than_itself():
    def largest():
        metric, labels = MulticlassConfusionMatrix(1000), torch.arange(32)
        with LargestTensor() as watch:
            metric.update(labels, labels.flip(0))
        assert metric.confmat[labels.flip(0), labels].sum() == metric.confmat.sum() == 32
        return watch.nbytes

    def compare(rank):
        torch.use_deterministic_algorithms(True)
        determinism.enforce(patches := Patches(), speaks=False)
        ours = largest()
        patches.undo()
        return ours, largest()

    assert ranks.run(compare, 1)[0] == (8 * 1000**2, 32 * 8 * 1000**2)


@pytest.mark.parametrize("is_old", [True, False], ids=["before 2.10", "since 2.10"])
def test_inductor_is_kept_from_timing_kernels_where_torch_does_not_see_to_it(is_old):
    def switches():
        return {getattr(inductor, name) for name in kernels.TIMED_CHOICES}

    def compare(rank):
        kernels.IS_OLD_TORCH = is_old
        for name in kernels.TIMED_CHOICES:
            setattr(inductor, name, True)
        determinism.enforce(patches := Patches(), speaks=False)
        during = switches()
        patches.undo()
        return during, switches()

    assert ranks.run(compare, 1)[0] == ({not is_old}, {True})


def build_trainer_for_gpus(monkeypatch, *, is_old=True, is_in_use=False, **strategy):
    """Building one touches no GPU, so it only has to believe in some."""
    monkeypatch.setattr(kernels, "IS_OLD_TORCH", is_old)
    with (
        mock.patch.object(torch.cuda, "device_count", return_value=3),
        mock.patch.object(torch.cuda, "is_initialized", return_value=is_in_use),
        mock.patch.object(SharedGPUs, "is_available", return_value=True),
    ):
        pl.Trainer(strategy=DracoStrategy(**strategy), accelerator=SharedGPUs(), devices=3, logger=False)


@pytest.mark.parametrize(
    ("before", "options", "after"),
    [(None, {}, ":4096:8"), (":16:8", {}, ":16:8"), (None, {"is_old": False}, None), (None, {"vote": "median"}, None)],
    ids=["old torch", "the user's own", "new torch", "median vote"],
)
def test_cublas_is_configured_as_the_trainer_is_built(monkeypatch, before, options, after):
    monkeypatch.setenv(CUBLAS, before) if before else monkeypatch.delenv(CUBLAS, raising=False)
    build_trainer_for_gpus(monkeypatch, **options)
    assert os.environ.get(CUBLAS) == after


def test_a_script_that_has_used_cuda_by_then_is_told_to_export_the_variable(monkeypatch):
    monkeypatch.delenv(CUBLAS, raising=False)
    with pytest.warns(UserWarning, match=f"Start the script with `{CUBLAS}=:4096:8`"):
        build_trainer_for_gpus(monkeypatch, is_in_use=True)
