"""How Lightning's loggers and progress bar know where to write, and whether to."""

import inspect
import random
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from lightning_utilities.core import rank_zero

from tests.compat import machinery
from tests.compat.machinery import same

contract = partial(machinery.contract, "compat/loggers.py")

RANK = "utilities.rank_zero:rank_zero_only"


def _with_fake(stock, name, flag, *modules):
    """A logger's class, for which mocks stand in for the library."""
    logger = getattr(stock.pl.loggers, name)
    home = next(sys.modules[each.__module__] for each in logger.__mro__[::-1] if each.__name__ == name)
    library = mock.MagicMock(run=None, Run=mock.Mock, RunDisabled=mock.Mock)
    return (
        logger,
        library,
        mock.patch.object(home, flag, True),
        mock.patch.dict(sys.modules, dict.fromkeys(modules, library)),
    )


@contract(lookups=(RANK,), reads=("rank",))
def rank(stock):
    """All namespaces share one `rank_zero_only`, whose `rank` is read at each call, also for a logger's experiment."""
    same("whether it is that of lightning_utilities", stock.find(RANK) is rank_zero.rank_zero_only, True)
    logger = stock.pl.loggers.CSVLogger(tempfile.mkdtemp(dir="."))
    for number, writes in ((1, False), (0, True)):
        with mock.patch.object(rank_zero.rank_zero_only, "rank", number):
            logger.experiment.save()
        same(f"whether rank {number} has made the folder", Path(logger.log_dir).exists(), writes)


@contract(reads=("_version", "_experiment", "_check_log_dir_exists", "_fs"))
def csv(stock):
    """A `CSVLogger` settles `_version` and `_experiment` when first asked. Only the writer's `_check_log_dir_exists`
    deletes, and `save` appends `metrics` to `metrics_file_path` on `_fs` under the header `metrics_keys`."""
    logger, make = stock.pl.loggers.CSVLogger(tempfile.mkdtemp(dir=".")), stock.pl.loggers.csv_logs.ExperimentWriter
    same("(_version, _experiment)", (logger._version, logger._experiment), (None, None))
    logger._version = 4
    (folder := Path(logger.root_dir, "version_4")).mkdir(parents=True)
    (folder / "metrics.csv").write_text("a,step\n1,0\n")
    with mock.patch.object(make, "_check_log_dir_exists"):
        writer = logger.experiment
    same("the writer", (type(writer), logger._experiment), (make, writer))
    writer.metrics_keys, writer.metrics = ["a", "step"], [{"step": 1}]
    logger.save()
    same("the file", writer._fs.cat_file(writer.metrics_file_path).split(), [b"a,step", b"1,0", b",1"])


@contract(reads=("_kwargs",))
def tensorboard(stock):
    """A `TensorBoardLogger` with no `_experiment` makes a writer in the folder of `_version`, with `_kwargs`."""
    make, library, available, modules = _with_fake(
        stock, "TensorBoardLogger", "_TENSORBOARD_AVAILABLE", "torch.utils.tensorboard"
    )
    with available, modules:
        logger = make(tempfile.mkdtemp(dir="."), purge_step=3)
        same(
            "what it starts with",
            (logger._version, logger._experiment, logger._kwargs),
            (None, None, {"purge_step": 3}),
        )
        logger._version, logger._kwargs = 4, {}
        same("whether it keeps the writer", logger.experiment is logger._experiment, True)
    same("the call", library.SummaryWriter.call_args, mock.call(log_dir=f"{logger.root_dir}/version_4"))


@contract(reads=("_run_id", "_initialized"))
def mlflow(stock):
    """An `MLFlowLogger` that isn't `_initialized` takes up the run of `_run_id`, and makes none."""
    make, library, available, modules = _with_fake(
        stock, "MLFlowLogger", "_MLFLOW_AVAILABLE", "mlflow", "mlflow.tracking"
    )
    with available, modules:
        logger = make()
        same("(_run_id, _initialized)", (logger._run_id, logger._initialized), (None, False))
        logger._run_id = "abc"
        same("the client's calls", logger.experiment.mock_calls, [mock.call.get_run("abc")])


@contract(reads=("_wandb_init",))
def wandb(stock):
    """A `WandbLogger` with no `_experiment` gives `_wandb_init` to `wandb.init`. A pickled one has an `_attach_id`."""
    make, library, available, modules = _with_fake(
        stock, "WandbLogger", "_WANDB_AVAILABLE", "wandb", "wandb.sdk.lib", "wandb.wandb_run"
    )
    with available, modules:
        logger = make()
        same("(_experiment, `_attach_id` is set)", (logger._experiment, hasattr(logger, "_attach_id")), (None, False))
        logger._wandb_init = {"id": "abc"}
        same("whether it is pickled with `_attach_id`", "_attach_id" in logger.__getstate__(), True)
    same("the call", library.init.call_args, mock.call(id="abc"))


@contract(reads=("_train_progress_bar",))
def progress(stock):
    """`_train_progress_bar` is `None` until training starts. A disabled one knows the epoch's length."""
    bar = stock.pl.callbacks.TQDMProgressBar()
    same("`_train_progress_bar`", bar._train_progress_bar, None)
    bar.disable()
    stock.trainer(callbacks=bar, enable_progress_bar=True, max_epochs=1, limit_val_batches=0).fit(stock.module())
    same("(disable, total)", (bar._train_progress_bar.disable, bar._train_progress_bar.total), (True, 2))


@contract(lookups=("utilities.seed:isolate_rng",))
def isolating(stock):
    """`isolate_rng(include_cuda=False)` puts back the generators of torch, NumPy and `random`."""
    isolate, drawn = stock.find("utilities.seed:isolate_rng"), []
    same("its signature", [*inspect.signature(isolate).parameters], ["include_cuda"])
    for _ in range(2):
        with isolate(include_cuda=False):
            drawn.append((torch.rand(1).item(), np.random.rand(), random.random()))
    same("the second draws", drawn[1], drawn[0])
