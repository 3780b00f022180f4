"""Where torch's deterministic mode does too little, and where it makes torchmetrics do too much."""

from collections.abc import Callable

import torch
import torchmetrics.utilities.data
from torch import Tensor

from lightning_draco.compat.patches import Patches

# Since this release cuBLAS needs no variable, and the deterministic mode covers Inductor.
IS_OLD_TORCH = torch.__version__ < "2.10"

# Each has Inductor time kernels that add in different orders, so that each replica may keep another.
TIMED_CHOICES = (
    "shape_padding",
    "dynamic_scale_rblock",
    "coordinate_descent_tuning",
    "max_autotune",
    "max_autotune_gemm",
    "benchmark_fusion",
)


def compile_without_timing(patches: Patches) -> None:
    """Do what newer torch does by itself. Options that are passed to ``torch.compile`` still override these."""
    if IS_OLD_TORCH:
        from torch._inductor import config  # slow, and newer torch needs none of it

        for name in TIMED_CHOICES:
            patches.set_option(config, name, False)


def count_without_a_table(patches: Patches) -> None:
    """Keep torchmetrics on ``torch.bincount``, which is deterministic when it has no weights.

    It would compare each sample with each bin, and a confusion matrix has a bin for each pair of classes.
    """
    patches.wrap_everywhere(torchmetrics.utilities.data, {"_bincount": _bincount})


def _bincount(original: Callable[..., Tensor], x: Tensor, minlength: int | None = None) -> Tensor:
    return torch.bincount(x, minlength=len(torch.unique(x)) if minlength is None else minlength)
