"""What trains under DDP trains to the same model under attack, or the cyclic code says why it can't."""

from collections import Counter

import lightning.pytorch as unified
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning import callbacks
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.tuner import Tuner

from lightning_draco import Adversary
from tests.step import modules
from tests.step.table import Case, Cyclic, Repetition, names, selected
from tests.training import ClassifierHooks, loader

MANUAL = "manual optimization"


class UnifiedClassifier(ClassifierHooks, unified.LightningModule):
    pass


class DrawsOnRankZero(pl.Callback):
    def draw(self, trainer, *_):
        if trainer.is_global_zero:
            torch.rand(3)

    on_train_start = on_train_epoch_start = on_train_batch_start = on_train_batch_end = draw


def having(*makers, **options):
    return lambda: {"callbacks": [make() for make in makers]} | options


def scaler():
    return {"plugins": [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=256.0))]}


def fit_twice(trainer, model, data):
    trainer.fit(model, data)
    trainer.fit_loop.max_epochs += 1
    trainer.fit(model, data)


def find_rate_and_fit(trainer, model, data):
    finder = Tuner(trainer).lr_find(model, data, min_lr=1e-3, num_training=6, update_attr=False)
    model.lr = finder.suggestion(skip_begin=1)
    model.notes = [model.lr]
    trainer.fit(model, data)


def compiled(backend):
    def drive(trainer, model, data):
        trainer.fit(torch.compile(model, backend=backend), data)

    return drive


CASES = {
    "accumulation": Case(options=having(accumulate_grad_batches=2), data=lambda _: loader(36)),
    "epoch_ended_while_accumulating": Case(
        modules.EndsEpochEarly, lambda _: loader(80), having(accumulate_grad_batches=2)
    ),
    "clipping": Case(options=having(gradient_clip_val=0.1)),
    "bf16": Case(options=having(precision="bf16-mixed"), tolerance=1e-3),
    "float64": Case(options=having(precision="64-true"), tolerance=1e-12),
    "loss_scaler_that_overflows": Case(modules.Overflowing, options=scaler, tolerance=1e-3),
    "buffers": Case(modules.Normalized),
    "counts_of_the_own_shard": Case(modules.Counting, reference="uncoded"),
    "moving_average_in_the_step": Case(modules.MovingAverage),
    "gan": Case(modules.Gan, reference="single", refusal=MANUAL),
    "gan_with_raw_backward": Case(lambda: modules.Gan(raw=True, toggle=False), reference="single", refusal=MANUAL),
    "assigned_gradients": Case(modules.AssignsGradients, reference="single", refusal=MANUAL),
    "manual_accumulation": Case(modules.AccumulatesByHand, reference="single", refusal=MANUAL),
    "lbfgs": Case(modules.Lbfgs, options=having(max_steps=3), reference="single", refusal="LBFGS"),
    "manual_lbfgs": Case(modules.ManualLbfgs, options=having(max_steps=3), reference="single", refusal="LBFGS"),
    "estimated_stepping_batches": Case(modules.OneCycle),
    "plateau_scheduler": Case(modules.Plateau),
    "frozen_unused_tied_float64": Case(modules.OddParameters),
    "bfloat16_parameter": Case(modules.HalfAndFull, tolerance=1e-2),
    "bfloat16_with_accumulation": Case(
        options=having(precision="bf16-true", accumulate_grad_batches=2), tolerance=1e-2
    ),
    "parameter_in_no_optimizer": Case(modules.OverflowingHead, options=scaler, tolerance=1e-3),
    "schedule_object_in_the_step": Case(modules.Annealed),
    "gradients_edited_while_accumulating": Case(
        modules.Slimming, options=having(accumulate_grad_batches=2), refusal="on_before_optimizer_step"
    ),
    "sparse": Case(modules.Sparse, reference="single"),
    "loss_without_parameters": Case(modules.SometimesConstant, reference="single"),
    "configure_model": Case(modules.BuiltLate),
    "activation_checkpointing": Case(modules.Checkpointed, reference="uncoded"),
    "dataloader_iter": Case(modules.FetchesItself, refusal="dataloader_iter"),
    "transfer_hooks": Case(modules.TransformsOnDevice, reference="uncoded"),
    "batch_edited_in_a_hook": Case(modules.EditsBatch, refusal="on_train_batch_start"),
    "all_gather_in_the_step": Case(modules.Gathers, refusal="syncs with other ranks"),
    "fit_twice": Case(options=having(max_epochs=1), drive=fit_twice),
    "lr_find": Case(modules.Tunable, lambda _: loader(96), options=having(max_epochs=1), drive=find_rate_and_fit),
    "stochastic_weight_averaging": Case(
        modules.Normalized, options=having(lambda: callbacks.StochasticWeightAveraging(0.05, 1, 1))
    ),
    "weight_averaging": Case(options=having(callbacks.WeightAveraging)),
    "backbone_finetuning": Case(
        modules.Finetuned, options=having(lambda: callbacks.BackboneFinetuning(1)), reference="single"
    ),
    "accumulation_scheduler": Case(options=having(lambda: callbacks.GradientAccumulationScheduler({1: 2}))),
    "pruning": Case(options=having(lambda: callbacks.ModelPruning("l1_unstructured", amount=0.2))),
    "random_pruning_and_draws_on_rank_0": Case(
        modules.Noisy,
        options=having(DrawsOnRankZero, lambda: callbacks.ModelPruning("random_unstructured", amount=0.2)),
        reference="uncoded",
    ),
    "monitors_timer_and_progress_bar": Case(
        options=lambda: {
            "callbacks": [callbacks.LearningRateMonitor(), callbacks.Timer("00:01:00:00"), callbacks.TQDMProgressBar()],
            "logger": CSVLogger("logs"),
            "log_every_n_steps": 1,
            "enable_progress_bar": True,
            "enable_model_summary": True,
        }
    ),
    "lightning_namespace": Case(
        UnifiedClassifier,
        data=lambda _: unified.utilities.CombinedLoader(loader(32)),
        options=having(unified.callbacks.WeightAveraging, accumulate_grad_batches=2),
        namespace=unified,
    ),
    "compiled_by_aot_eager": Case(modules.Plateau, drive=compiled("aot_eager")),
    "compiled_by_inductor": Case(modules.Plateau, drive=compiled("inductor")),
}
NAMES = names(
    CASES,
    slow=[
        "lbfgs",
        "gan_with_raw_backward",
        "gradients_edited_while_accumulating",
        "batch_edited_in_a_hook",
        "dataloader_iter",
        "moving_average_in_the_step",
        "float64",
        "bfloat16_parameter",
        "configure_model",
        "weight_averaging",
        "accumulation_scheduler",
        "pruning",
        "lr_find",
        "monitors_timer_and_progress_bar",
        "manual_lbfgs",
        "assigned_gradients",
        "manual_accumulation",
        "gan",
        "plateau_scheduler",
        "epoch_ended_while_accumulating",
        "fit_twice",
        "backbone_finetuning",
        "compiled_by_aot_eager",
        "bf16",
        "clipping",
        "parameter_in_no_optimizer",
        "estimated_stepping_batches",
        "activation_checkpointing",
        "stochastic_weight_averaging",
        "bfloat16_with_accumulation",
        "schedule_object_in_the_step",
    ],
    extra=["compiled_by_inductor"],
)


@pytest.fixture(scope="module")
def repetition(request):
    return Repetition(selected(request, CASES))


@pytest.fixture(scope="module")
def cyclic(request):
    return Cyclic(selected(request, CASES))


@pytest.mark.parametrize("name", NAMES)
def test_the_repetition_code_gives_the_clean_bits_and_the_reference(repetition, name):
    repetition.check(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", names(CASES, extra=[each.values[0] for each in NAMES if each.marks]))
def test_the_cyclic_code_is_right_to_rounding_or_says_why_not(cyclic, name):
    cyclic.check(name)


@pytest.mark.parametrize("name", ["loss_scaler_that_overflows"])
def test_an_honest_overflow_halves_the_scale_once_and_names_nobody(repetition, cyclic, name):
    assert repetition.attacked[name][0].notes == cyclic.attacked[name][0].notes == [128.0]
    lies = Counter(rank for step in range(8) for rank in Adversary().liars(step, 6))
    # Reversing a gradient of NaN changes nothing, so one lie may go unnamed.
    assert Counter(repetition.attacked[name][0].suspects) <= lies
    assert cyclic.attacked[name][0].suspects in ({3: 3}, {3: 4})
