"""A resumed run fetches and draws what the unbroken run would have."""

from dataclasses import dataclass, field
from functools import partial

import pytest
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.utilities import CombinedLoader
from torch.utils.data import DataLoader

from lightning_draco import Adversary
from tests.data.loaders import Bookmarked, Noting, Shuffler, Stream, place_of
from tests.ranks import run
from tests.step.table import Case, draco, names, play, run_each, selected, succeeded
from tests.training import loader, same_bits

MID_EPOCH = {"every_n_train_steps": 1}


class Validating(Noting):
    def val_dataloader(self):
        return loader(8, augment=True, shuffle=False)

    def validation_step(self, batch, batch_idx):
        self.log("loss", self.loss(batch), sync_dist=True)


def augmented(_, size=16, **options):
    return loader(size, augment=True, **options)


def stream(trainer):
    return DataLoader(Stream(*place_of(trainer), size=16, augment=True), batch_size=4)


def combined(_):
    return CombinedLoader({"long": augmented(_), "short": augmented(_, 12)}, "max_size_cycle")


@dataclass
class Resume:
    """Two epochs of four batches, unbroken and from the checkpoint of ``step``."""

    make: object = augmented
    saving: dict = field(default_factory=dict)
    step: int = 4
    kind: type = Noting
    options: dict = field(default_factory=dict)
    strategy: dict = field(default_factory=dict)


CASES = {
    "epoch_end_with_workers": Resume(partial(augmented, num_workers=1)),
    "epoch_end_with_workers_and_validation": Resume(
        partial(augmented, num_workers=1, persistent_workers=True), kind=Validating, options={"num_sanity_val_steps": 1}
    ),
    "validation_end": Resume(saving={"save_on_train_epoch_end": False}, kind=Validating),
    "last_batch": Resume(saving=MID_EPOCH),
    "last_batch_with_validation": Resume(saving=MID_EPOCH, kind=Validating),
    "mid_first_epoch": Resume(saving=MID_EPOCH, step=1),
    "mid_second_epoch_with_workers": Resume(partial(augmented, num_workers=1), MID_EPOCH, 6),
    "mid_epoch_validation": Resume(step=2, kind=Validating, options={"val_check_interval": 2}),
    "mid_epoch_with_accumulation": Resume(saving=MID_EPOCH, step=3, options={"accumulate_grad_batches": 2}),
    "mid_epoch_custom_sampler": Resume(
        lambda _: loader(augment=True, batch_size=12, shuffle=False, sampler=Shuffler()), MID_EPOCH, 5
    ),
    "mid_epoch_combined": Resume(combined, MID_EPOCH, 7),
    "mid_epoch_stateful_loader": Resume(lambda _: Bookmarked(), MID_EPOCH, 6),
    "epoch_end_iterable": Resume(stream),
    "mid_epoch_iterable": Resume(stream, MID_EPOCH, 6),
    "last_batch_iterable": Resume(stream, MID_EPOCH),
    "reloaded_iterable": Resume(stream, options={"reload_dataloaders_every_n_epochs": 1}),
    "epoch_end_cyclic": Resume(partial(augmented, size=48), strategy={"code": "cyclic"}),
    "mid_epoch_cyclic": Resume(partial(augmented, size=48), MID_EPOCH, 6, strategy={"code": "cyclic"}),
}
NAMES = names(
    CASES,
    slow=[
        "mid_second_epoch_with_workers",
        "epoch_end_with_workers_and_validation",
        "reloaded_iterable",
        "last_batch_iterable",
        "epoch_end_cyclic",
        "last_batch_with_validation",
        "mid_epoch_validation",
        "mid_epoch_custom_sampler",
        "mid_epoch_with_accumulation",
    ],
)


def fit(resume, folder, checkpoint=None, *liars, **strategy):
    saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, **resume.saving)
    case = Case(
        lambda: resume.kind(resume.make, noisy=True),
        options=lambda: resume.options | {"enable_checkpointing": checkpoint is None},
        drive=lambda trainer, model, _: trainer.fit(model, ckpt_path=checkpoint),
    )
    return play(case, draco(**(resume.strategy | strategy)), *liars, *([saver] if checkpoint is None else []))


@pytest.fixture(scope="module")
def results(request, tmp_path_factory):
    cases = {name: (resume, tmp_path_factory.mktemp(name)) for name, resume in selected(request, CASES).items()}

    def both(entry):
        resume, folder = entry
        # The seed comes from the checkpoint. The cyclic code's rounding depends on who lies.
        liars = [] if resume.strategy else [Adversary()]
        return fit(resume, folder), fit(resume, folder, folder / f"step={resume.step}.ckpt", *liars, seed=None)

    return run_each(cases, 3, both)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_a_resumed_run_has_the_unbroken_bits(results, name):
    for unbroken, resumed in map(succeeded, results[name]):
        done = CASES[name].step * CASES[name].options.get("accumulate_grad_batches", 1)
        assert resumed.notes == unbroken.notes[done:]
        assert same_bits(resumed.state, unbroken.state)


def test_an_epoch_that_is_now_too_short_ends_if_validation_wrote_the_checkpoint(tmp_path):
    resume = Resume(lambda _: loader(32), kind=Validating, options={"val_check_interval": 2})

    def scenario(_):
        fit(resume, tmp_path)
        unbroken = fit(resume, tmp_path / "three", max_adversaries=0)
        return unbroken, fit(resume, None, tmp_path / "step=6.ckpt", max_adversaries=0)

    for unbroken, resumed in map(succeeded, run(scenario, 3, timeout=500)):
        assert resumed.notes == unbroken.notes[3:]


@pytest.mark.slow
def test_with_other_shards_a_run_goes_on_at_the_same_batch_index(tmp_path):
    resume = Resume(lambda _: loader(32), MID_EPOCH)

    def on_three_ranks(_):
        # One shard has eight batches an epoch, and three shards have three.
        fit(resume, tmp_path)
        unbroken = fit(resume, tmp_path / "three", max_adversaries=0)
        return unbroken, *(fit(resume, None, tmp_path / f"step={n}.ckpt", max_adversaries=0) for n in (2, 5, 8))

    for unbroken, early, late, at_end in map(succeeded, run(on_three_ranks, 3, timeout=500)):
        assert early.notes == unbroken.notes[2:]
        assert late.notes == unbroken.notes
        assert at_end.notes == unbroken.notes[3:]

    def on_six_ranks(_):
        checkpoints = (tmp_path / "step=2.ckpt", tmp_path / "three" / "step=3.ckpt")
        return fit(resume, tmp_path / "two"), *(fit(resume, None, path, Adversary()) for path in checkpoints)

    for unbroken, early, at_end in map(succeeded, run(on_six_ranks, 6, timeout=500)):
        assert early.notes == unbroken.notes[2:]
        assert at_end.notes == unbroken.notes[4:]
