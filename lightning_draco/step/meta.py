"""Building on the meta device, and what may be left there. Some operators take such a tensor and raise nothing."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor
from torch.distributed.fsdp import FSDPModule
from torch.nn import Module

from lightning_draco.compat.notes import add_note
from lightning_draco.state.slices import leaves_of

_WAY_OUT = (
    'Under `view="ddp"`, `init_module(empty_init=True)` builds on the meta device in a program that has a'
    " `configure_model`, as it does for `ModelParallelStrategy`. Pass `empty_init=False`, or build on a real device."
)


@contextmanager
def building() -> Iterator[None]:
    """Make tensors on the meta device, and show the way out to a script that needs their values."""
    try:
        with torch.device("meta"):
            yield
    except Exception as error:
        if "meta" in str(error).lower():
            add_note(error, f"DRACO: {_WAY_OUT}")
        raise


def check_attributes(model: Module) -> None:
    """Look for tensors that nothing gives first values, since they are neither parameters nor buffers.

    A sharded model's script expects the meta device, and may fill them in later or never use them.
    """
    for prefix, module in model.named_modules():
        own = {key: value for key, value in vars(module).items() if key not in ("_parameters", "_buffers")}
        for path, tensor in leaves_of(own, Tensor).items():
            if not tensor.is_meta:
                continue
            name = ".".join(map(str, (prefix, *path))).lstrip(".")
            if not any(isinstance(each, FSDPModule) for each in model.modules()):
                raise _left_there(name)
            warnings.warn(
                f"`{name}` is on the meta device, and gets no values, since it is neither a parameter nor a buffer. If"
                " the model uses it, make it in `configure_model`, and torchmetrics' metrics too.",
                stacklevel=2,
            )
            return


def check_materialized(model: Module) -> None:
    """Refuse a model that is still on the meta device. Only a sharded one is given memory and first values."""
    for name, tensor in chain(model.named_parameters(), model.named_buffers()):
        if tensor.is_meta:
            raise _left_there(name)


def _left_there(name: str) -> ValueError:
    return ValueError(f"`{name}` is on the meta device, and nothing has sharded the model. {_WAY_OUT}")
