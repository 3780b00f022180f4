"""What an accelerator needs in order to compute the same bits on every replica."""

import os
import warnings
from collections.abc import Iterable

import torch
import torch.utils.deterministic

from lightning_draco.compat import kernels
from lightning_draco.compat.notes import add_note
from lightning_draco.compat.patches import Patches
from lightning_draco.settings import Settings

_CUBLAS, _WORKSPACE = "CUBLAS_WORKSPACE_CONFIG", ":4096:8"
_EXPORT = f"Start the script with `{_CUBLAS}={_WORKSPACE}` in its environment, or take torch 2.10 or later."
_WHY = "On GPUs, DRACO needs torch's deterministic algorithms, since honest replicas must compute the same bits."
_MEDIAN = '`DracoStrategy(vote="median")`, which allows for differences in the last bits, but trusts rank 0'


def configure_cublas(settings: Settings, devices: Iterable[torch.device]) -> None:
    """As the Trainer is built. Older torch reads the variable once, at the first matmul, so it is never unset."""
    is_needed = kernels.IS_OLD_TORCH and settings.needs_equal_bits and any(each.type == "cuda" for each in devices)
    if is_needed and _CUBLAS not in os.environ:
        os.environ[_CUBLAS] = _WORKSPACE
        if torch.cuda.is_initialized():
            warnings.warn(
                f"CUDA was in use before DRACO could set `{_CUBLAS}`, which this version of torch reads at the first"
                f" matrix product on a GPU. If there has been one, training will raise an error. {_EXPORT}",
                stacklevel=2,
            )


def enforce(patches: Patches, *, speaks: bool) -> None:
    """Have torch choose deterministic kernels, until the patches are undone. A mode that the user has set stays."""
    if not torch.are_deterministic_algorithms_enabled():
        warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
        patches.on_undo(lambda: torch.use_deterministic_algorithms(False, warn_only=warn_only))
        torch.use_deterministic_algorithms(True)
        # That mode would also write NaN over each new tensor, which helps only code that reads before it writes.
        patches.set_option(torch.utils.deterministic, "fill_uninitialized_memory", False)
    elif torch.is_deterministic_algorithms_warn_only_enabled() and speaks:
        warnings.warn(
            'With `deterministic="warn"`, torch runs operations that have no deterministic kernel, and keeps the faster'
            " backward pass of attention. If one gives other bits on each replica, honest ranks are named as faulty,"
            f" or the job stops with no quorum. For such a model, take {_MEDIAN}.",
            stacklevel=2,
        )
    patches.set_option(torch.backends.cudnn, "benchmark", False)
    kernels.compile_without_timing(patches)
    kernels.count_without_a_table(patches)


def explain(error: BaseException, settings: Settings) -> None:
    """Give the way out with torch's refusal of a kernel, which names a setting that the user never made."""
    if not (settings.needs_equal_bits and isinstance(error, RuntimeError)):
        return
    if _CUBLAS in str(error):
        add_note(error, f"{_WHY} {_EXPORT}")
    elif "does not have a deterministic implementation" in str(error):
        add_note(
            error,
            f"{_WHY} Replace that operation, or run it on the CPU. If it can't change a gradient or the state, pass"
            f' `Trainer(deterministic="warn")`. Otherwise leave out any `deterministic=True`, and take {_MEDIAN}.',
        )
