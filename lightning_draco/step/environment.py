"""What is known to change the bits that a rank computes."""

import os
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from lightning_draco._version import __version__
from lightning_draco.compat.namespaces import lightning_version
from lightning_draco.compat.patches import Patches
from lightning_draco.digest import hashers
from lightning_draco.protocol.roster import Device
from lightning_draco.settings import Settings
from lightning_draco.step import determinism

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

_TRAINER_OPTIONS = (
    "precision",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "max_epochs",
    "max_steps",
    "limit_train_batches",
    "limit_val_batches",
    "num_sanity_val_steps",
    "check_val_every_n_epoch",
)


def gather_facts(trainer: "Trainer", settings: Settings, device: torch.device) -> dict[str, Any]:
    """What must be the same on all ranks."""
    facts = {f"`{name}`": value for name, value in settings.describe().items()}
    facts |= {f"`Trainer({name})`": getattr(trainer, name) for name in _TRAINER_OPTIONS}
    facts |= {
        "the Trainer's task": getattr(trainer.state.fn, "value", None),
        "the version of lightning-draco": __version__,
        "the version of Lightning": lightning_version(trainer),
        "the version of torch": torch.__version__.split("+")[0],
        "the version of NumPy": np.__version__,
        "the device type": device.type,
    }
    if settings.needs_equal_bits:
        facts |= _hardware(device)
    return facts


def identify(device: torch.device) -> Device:
    """An index counts only the GPUs that the process can see, so it is the UUID that finds the card."""
    if device.type != "cuda":
        return Device(device.index)
    return Device(device.index, f"GPU-{torch.cuda.get_device_properties(device).uuid}")


def _hardware(device: torch.device) -> dict[str, Any]:
    facts = {
        "the build of torch": torch.__version__,
        "the number of threads": torch.get_num_threads(),
        "the CPU capability": torch.backends.cpu.get_cpu_capability(),
        "the float32 matmul precision": torch.backends.mkldnn.matmul.fp32_precision
        if hasattr(torch.backends.mkldnn, "matmul")
        else torch.get_float32_matmul_precision(),
    }
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        facts |= {
            "the GPU": f"{gpu.name} with {gpu.multi_processor_count} multiprocessors",
            "the versions of CUDA and cuDNN": (torch.version.cuda, torch.backends.cudnn.version()),
            "TF32 for matmul and cuDNN": _tf32(),
        }
    return facts


def _tf32() -> tuple[object, object]:
    matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    if hasattr(cudnn, "conv"):  # once these newer flags are set, reading the older ones raises
        return matmul.fp32_precision, cudnn.conv.fp32_precision
    return matmul.allow_tf32, cudnn.allow_tf32


def prepare(trainer: "Trainer", settings: Settings, device: torch.device, patches: Patches) -> None:
    """Make the process ready for a run on ``device``, until the patches are undone."""
    neighbours = getattr(trainer.strategy, "parallel_devices", None) or [device]
    patches.on_undo(partial(hashers.use_cores, hashers.use_cores(cores_of_rank(len(neighbours)))))
    if device.type != "cpu" and settings.needs_equal_bits:
        determinism.enforce(patches, speaks=trainer.is_global_zero)
    hashers.hasher_for(device)  # checks its kernels, or warns of the fall-back, before the first step


def cores_of_rank(ranks_on_host: int) -> int:
    """The cores that this process may run on, but no more than its share. ``OMP_NUM_THREADS`` is for arithmetic."""
    on_host = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else on_host
    return max(min(allowed, on_host // ranks_on_host), 1)
