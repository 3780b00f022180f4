"""A rank comes back into all kinds of projects, and at odd moments."""

import copy
import functools

import pytest
import pytorch_lightning as pl
import torch
import torch.distributed as dist
from pytorch_lightning.callbacks import (
    BaseFinetuning,
    EarlyStopping,
    GradientAccumulationScheduler,
    LearningRateMonitor,
    ModelCheckpoint,
    WeightAveraging,
)
from torch.optim.swa_utils import get_ema_avg_fn
from torch.utils.data import DataLoader, IterableDataset

from tests import ranks
from tests.losses.project import Mishap, Project, assert_unharmed, forgive, launch_project, run_project, unbroken


class Manual(Project):
    """Two optimizers, of which one accumulates."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        first, second = self.optimizers()
        self.manual_backward(super().training_step(batch, batch_idx))
        for optimizer in (first, second) if batch_idx % 3 == 2 else (first,):
            optimizer.step()
            optimizer.zero_grad()

    def configure_optimizers(self):
        return torch.optim.Adam(self.net[:2].parameters()), torch.optim.SGD(self.net[2:].parameters(), 0.1, 0.9)


class Gathering(Project):
    """Written for DDP."""

    def setup(self, stage):
        sizes = [None] * dist.get_world_size()
        dist.all_gather_object(sizes, 1 + dist.get_rank())
        self.scale = sum(sizes)

    def training_step(self, batch, batch_idx):
        dist.all_reduce(mean := batch[0].mean(0))
        return super().training_step((batch[0] - mean / self.scale, batch[1]), batch_idx)


class Unfreezing(BaseFinetuning):
    def freeze_before_training(self, pl_module):
        self.freeze(pl_module.net[0])

    def finetune_function(self, pl_module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(pl_module.net[0], optimizer)


class Tuned(Project):
    def configure_optimizers(self):
        return torch.optim.AdamW([each for each in self.parameters() if each.requires_grad], lr=0.05)


class Scheduled(Project):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9)
        scheduler = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, 0.1, total_steps=self.trainer.estimated_stepping_batches
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


class Lazy(pl.Callback):
    """An average that is made at its first use, and ends up in the model."""

    def __init__(self):
        self.shadow = None

    def on_train_batch_end(self, trainer, pl_module, *_):
        weights = {name: each.detach().clone() for name, each in pl_module.named_parameters()}
        self.shadow = self.shadow or {"weights": weights}
        for name, each in weights.items():
            self.shadow["weights"][name].lerp_(each, 0.1)

    def on_train_end(self, trainer, pl_module):
        pl_module.load_state_dict(self.shadow["weights"], strict=False)


class Resumed(Project):
    """A number that only the checkpoint sets, and one that is each process's own."""

    def setup(self, stage):
        self.factor, self.first_rank = 1.0, self.global_rank

    def on_load_checkpoint(self, checkpoint):
        self.factor = 0.5

    def training_step(self, batch, batch_idx):
        assert self.first_rank == self.global_rank
        return super().training_step(batch, batch_idx) * self.factor


class Curriculum(Project):
    """Changes its data in a hook that a rank that comes back doesn't run."""

    def on_train_epoch_end(self):
        self.trainer.train_dataloader.dataset.inputs *= 2


class Restoring(Project):
    """Keeps a copy of its layers from the first epoch, of which no step shows anything until the end."""

    def on_train_epoch_end(self):
        self.kept = getattr(self, "kept", [copy.deepcopy(self.net)])

    def on_train_end(self):
        self.net.load_state_dict(self.kept[0].state_dict())


class Swapping(Project):
    """Takes another function, which nothing can hand over or compare."""

    def on_train_epoch_end(self):
        self.bend = torch.sqrt

    def training_step(self, batch, batch_idx):
        return getattr(self, "bend", torch.abs)(super().training_step(batch, batch_idx))


class Growing(Tuned):
    def setup(self, stage):
        self.net[0].requires_grad_(False)

    def on_train_epoch_end(self):
        if self.current_epoch == 0:
            self.trainer.optimizers[0].add_param_group({"params": self.net[0].requires_grad_().parameters()})


class Stream(IterableDataset):
    def __init__(self, points):
        self.points = points

    def __iter__(self):
        return (self.points[index] for index in torch.randperm(len(self.points)).tolist())


def accumulating():
    extras = [GradientAccumulationScheduler({0: 2, 1: 3}), WeightAveraging(avg_fn=get_ema_avg_fn(0.9))]
    return {"extras": extras, "val_check_interval": 3, "gradient_clip_val": 0.5, "precision": "bf16-mixed"}


def scheduled_by_steps():
    extras = [LearningRateMonitor(), EarlyStopping("val_loss", patience=3, min_delta=10)]
    options = {"max_epochs": -1, "max_steps": 40, "val_check_interval": 7, "check_val_every_n_epoch": None}
    return {"model": Scheduled(), "extras": extras, **options}


def manual():
    return {"model": Manual(), "extras": [Lazy()]}


def finetuning_with_workers():
    data = functools.partial(DataLoader, batch_size=4, shuffle=True, num_workers=1, persistent_workers=True)
    return {"model": Tuned(), "extras": [Unfreezing()], "data": data}


def streaming():
    return {"data": lambda points: DataLoader(Stream(points), batch_size=4), "enable_progress_bar": True}


def gathering():
    return {"model": Gathering()}


def curriculum():
    return {"model": Curriculum()}


def restoring():
    return {"model": Restoring()}


def swapping():
    return {"model": Swapping()}


def growing():
    return {"model": Growing()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "variant",
    [
        accumulating,
        finetuning_with_workers,
        *(pytest.param(each, marks=pytest.mark.extra) for each in (scheduled_by_steps, manual, streaming)),
    ],
)
def test_a_project(variant):
    mishaps = [
        Mishap("raise", 1, "step", 0, batch=0),
        Mishap("kill", 0, "hook", 1, batch=6),
        Mishap("raise", 2, "step", 2, batch=5),
    ]
    outcomes = launch_project(mishaps, 3, before=forgive, variant=variant, epochs=4)
    assert_unharmed(outcomes, unbroken(3, variant=variant, epochs=4))
    assert [kind for kind, *_ in outcomes[0].value.story()] == ["lost", "joined"] * 3


@pytest.mark.slow
def test_a_project_with_its_own_collectives_in_the_ddp_view():
    mishaps = [Mishap("kill", 0, "step", 0), Mishap("raise", 3, "step", 1), Mishap("kill", 1, "hook", 2, returns=False)]
    outcomes = launch_project(mishaps, 6, 3, variant=gathering, view="ddp")
    assert_unharmed(outcomes, unbroken(6, 3, variant=gathering, view="ddp"), present=[2, 3, 4, 5])
    assert [rank for kind, rank, _ in outcomes[2].value.story() if kind != "joined"] == [0, 3, 1]


@pytest.mark.slow
def test_a_new_process_joins_a_job_that_was_resumed_in_the_middle_of_an_epoch(tmp_path):
    def first_part():
        return {"max_epochs": 1, "extras": [ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)]}

    def resumed():
        return {"model": Resumed(), "ckpt_path": tmp_path / "step=2.ckpt"}

    ranks.run(functools.partial(run_project, variant=first_part), 3)
    outcomes = launch_project([Mishap("kill", 0, "step", 0)], 3, variant=resumed)
    assert_unharmed(outcomes, unbroken(3, variant=resumed))
    assert outcomes[0].value.story() == [("lost", 0, "died"), ("joined", 0, None)]
    assert outcomes[0].value.events[1]["step"] < 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "cause"),
    [
        (curriculum, "Its loader gives another batch"),
        pytest.param(restoring, "The other ranks have `module.kept", marks=pytest.mark.extra),
        pytest.param(growing, "has no place for it", marks=pytest.mark.extra),
    ],
)
def test_a_rank_that_cannot_be_put_where_the_others_are_stays_out_and_is_not_named(variant, cause):
    outcomes = launch_project([Mishap("kill", 1, "step", 1)], 3, variant=variant, patience=0.5)
    assert_unharmed(outcomes, unbroken(3, variant=variant), present=[0, 2])
    assert cause in outcomes[1].output
    assert outcomes[0].value.story() == [("lost", 1, "died")]


@pytest.mark.slow
def test_a_rank_whose_first_gradient_is_outvoted_leaves_again():
    outcomes = launch_project([Mishap("kill", 1, "step", 1)], 3, variant=swapping, patience=0.5, epochs=4)
    assert_unharmed(outcomes, unbroken(3, variant=swapping, epochs=4), present=[0, 2])
    assert "Its first gradient after coming back was outvoted" in outcomes[1].output
