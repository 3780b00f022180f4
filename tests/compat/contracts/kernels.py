"""What torch's deterministic mode does to Inductor and to torchmetrics."""

import inspect
from functools import partial
from importlib import import_module
from unittest import mock

import torch
import torchmetrics.utilities.data
from torchmetrics.functional.classification import multiclass_confusion_matrix

from lightning_draco.compat import kernels
from lightning_draco.compat.patches import Patches
from tests.compat import machinery
from tests.compat.machinery import same

contract = partial(machinery.contract, "compat/kernels.py")


@contract(package="torch")
def inductor_options(stock):
    """Inductor has a switch for each choice by timing. From torch 2.10 on, the deterministic mode covers them all."""
    config = import_module("torch._inductor.config")
    same("the missing switches", [name for name in kernels.TIMED_CHOICES if not hasattr(config, name)], [])
    torch.use_deterministic_algorithms(True)
    follows = getattr(config, "deterministic", False)
    torch.use_deterministic_algorithms(False)
    same("whether that mode sets `config.deterministic`", follows, not kernels.IS_OLD_TORCH)


@contract(package="torchmetrics")
def counting(stock):
    """A confusion matrix counts by `_bincount(x, minlength)`, which gives what `torch.bincount` does."""
    theirs, values = torchmetrics.utilities.data._bincount, torch.tensor([0, 2, 2, 1])
    same("the signature", [*inspect.signature(theirs).parameters], ["x", "minlength"])
    ours = partial(kernels._bincount, theirs)
    for length in (None, 5):
        same("our counts", ours(values, length).tolist(), theirs(values, length).tolist())
    patches = Patches()
    with mock.patch.object(kernels, "_bincount", side_effect=kernels._bincount) as spy:
        kernels.count_without_a_table(patches)
        multiclass_confusion_matrix(values, values, num_classes=3)
        patches.undo()
    same("the calls of ours", spy.call_count, 1)
