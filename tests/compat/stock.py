"""Short runs of a stock Trainer, with spies where DRACO puts its patches. All of it runs inside a rank."""

import inspect
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial, wraps
from importlib import import_module
from unittest import mock

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

STAGES = {"fit": "train", "validate": "validation", "test": "test", "predict": "predict"}

# What the contracts call each object that has patches. Functions, so that one rename breaks only its own contracts.
OWNERS = {
    "trainer": lambda run: run.trainer,
    "fit_loop": lambda run: run.trainer.fit_loop,
    "epoch_loop": lambda run: run.trainer.fit_loop.epoch_loop,
    "val_loop": lambda run: run.trainer.fit_loop.epoch_loop.val_loop,
    "validate_loop": lambda run: run.trainer.validate_loop,
    "test_loop": lambda run: run.trainer.test_loop,
    "predict_loop": lambda run: run.trainer.predict_loop,
    "_DataFetcher": lambda run: run.stock.find("loops.fetchers:_DataFetcher"),
    "precision_plugin": lambda run: run.trainer.precision_plugin,
    "signal_connector": lambda run: run.trainer._signal_connector,
    "checkpoint_connector": lambda run: run.trainer._checkpoint_connector,
    "checkpoint": lambda run: run.checkpoint,
    "early_stopping": lambda run: run.early_stopping,
    "writer": lambda run: run.writer,
    "module": lambda run: run.module,
    "strategy": lambda run: run.trainer.strategy,
    "torchmetrics": lambda run: sys.modules["torchmetrics.metric"],
    "MeanAveragePrecision": lambda run: sys.modules["torchmetrics.detection.mean_ap"].MeanAveragePrecision,
}

_HOOKS = [
    *("setup", "on_train_start", "on_train_epoch_start", "on_train_epoch_end", "on_exception"),
    *("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"),
    *("on_validation_start", "on_validation_end", "on_predict_epoch_end"),
    *(f"on_{stage}_batch_{edge}" for stage in STAGES.values() for edge in ("start", "end")),
]


def batches(count=2):
    return DataLoader(torch.arange(float(count)).unsqueeze(1))


@contextmanager
def process_group():
    """A default process group of this process alone."""
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        yield
    finally:
        dist.destroy_process_group()


class ModuleHooks:
    """The body of a LightningModule of either namespace. Every stage has two batches."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)

    def training_step(self, batch, batch_idx):
        return self.layer(batch).sum()

    def validation_step(self, batch, batch_idx):
        self.log("score", 1.0)

    def test_step(self, batch, batch_idx):
        pass

    def predict_step(self, batch, batch_idx):
        return batch

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), lr=0.1)
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "score", "strict": False}}

    def train_dataloader(self):
        return batches()

    val_dataloader = test_dataloader = predict_dataloader = train_dataloader


@dataclass
class Call:
    args: tuple
    kwargs: dict
    result: object = None


class Run:
    """One Trainer, and what it did.

    Args:
        stock: The namespace.
        spies: Each ``"owner.attribute"`` to spy on, with an owner from `OWNERS`.
        at: For some events, a function of the Trainer to call then. `seen` keeps its results.
        instead: For some spies, a function to call in place of Lightning's.
        hooks: Methods of the module.
        options: Arguments of the Trainer.

    Attributes:
        events: In order, each hook's name, each spy's name when it is called, and ``"/"`` and its name when it returns.
    """

    def __init__(self, stock, *spies, at=None, instead=None, hooks=None, **options):
        self.stock, self._at, self._instead = stock, at or {}, instead or {}
        self._spies = {*spies, *self._instead}
        self.events, self.calls, self.seen, self.signatures = [], defaultdict(list), defaultdict(list), {}
        self.folder = tempfile.mkdtemp(dir=".")
        callbacks, ignore = stock.pl.callbacks, lambda *_: None
        self.checkpoint = callbacks.ModelCheckpoint(self.folder, monitor="score")
        # Left to choose its own moment, it fails under a `val_check_interval` that is a time.
        self.early_stopping = callbacks.EarlyStopping("score", strict=False, check_on_train_epoch_end=True)
        writes = {"write_on_batch_end": ignore, "write_on_epoch_end": ignore}
        self.writer = type("Writer", (callbacks.BasePredictionWriter,), writes)("batch_and_epoch")
        recorder = stock.pl.Callback()
        self.module = stock.module(**(hooks or {}))
        for hook in _HOOKS:
            owner = recorder if hasattr(recorder, hook) else self.module
            setattr(owner, hook, self._recording(hook, getattr(owner, hook)))
        own = [recorder, self.checkpoint, self.early_stopping, self.writer]
        self.trainer = stock.trainer(
            **({"callbacks": own, "enable_checkpointing": True, "default_root_dir": self.folder} | options)
        )

    def do(self, task="fit", **arguments):
        """Run a task. The spies go in when DRACO's patches would, so they miss a method that was bound earlier."""
        strategy = self.trainer.strategy
        setup_environment = strategy.setup_environment
        with ExitStack() as undo:

            def install():
                setup_environment()
                for name in self._spies:
                    self._spy(name, undo)

            undo.enter_context(mock.patch.object(strategy, "setup_environment", install))
            getattr(self.trainer, task)(self.module, **arguments)
        return self

    def _spy(self, name, undo):
        role, attribute = name.rsplit(".", 1)
        try:
            owner = OWNERS[role](self)
            original = getattr(owner, attribute)
        except AttributeError:
            return  # only its own contract should fail, which finds no signature
        self.signatures[name] = inspect.signature(original)

        @wraps(original)
        def spy(*args, **kwargs):
            self.calls[name].append(call := Call(args, kwargs))
            self._note(name)
            call.result = self._instead.get(name, original)(*args, **kwargs)
            self._note(f"/{name}")
            return call.result

        undo.enter_context(mock.patch.object(owner, attribute, spy))

    def _recording(self, hook, original):
        def record(*args, **kwargs):
            self._note(hook)
            return original(*args, **kwargs)

        return record

    def _note(self, event):
        self.events.append(event)
        if event in self._at:
            self.seen[event].append(self._at[event](self.trainer))


class Stock:
    """One namespace, and the runs that its contracts share, which have all of ``spies``."""

    def __init__(self, name, spies=()):
        self.name, self.pl, self._spies = name, import_module(name), spies
        self.run = partial(Run, self)

    def find(self, path):
        module, name = path.split(":")
        return getattr(import_module(f"{self.name}.{module}"), name)

    def module(self, **hooks):
        return type("Module", (ModuleHooks, self.pl.LightningModule), hooks)()

    def trainer(self, **options):
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
        defaults = {"accelerator": "cpu", "devices": 1, "max_epochs": 2, "num_sanity_val_steps": 0}
        return self.pl.Trainer(**(quiet | defaults | options))

    @cached_property
    def fit(self):
        """Two epochs of two batches, each followed by two batches of validation."""
        return self.run(*self._spies).do("fit")

    @cached_property
    def validate(self):
        return self.run(*self._spies).do("validate", verbose=False)

    @cached_property
    def test(self):
        return self.run(*self._spies).do("test", verbose=False)

    @cached_property
    def predict(self):
        return self.run(*self._spies).do("predict")

    @cached_property
    def checkpoints(self):
        """The paths of those saved in ``on_train_batch_end`` of an epoch's first batch and of its last one."""
        folder = tempfile.mkdtemp(dir=".")
        saver = self.pl.callbacks.ModelCheckpoint(folder, "{step}", every_n_train_steps=1, save_top_k=-1)
        self.run(callbacks=[saver], max_epochs=1, limit_val_batches=0).do("fit")
        return [f"{folder}/step={step}.ckpt" for step in (1, 2)]
