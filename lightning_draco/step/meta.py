"""Building on the meta device, and what may be left there. Some operators take such a tensor and raise nothing."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor
from torch.nn import Module

from lightning_draco.compat.dtensors import local
from lightning_draco.compat.fsdp import give_memory
from lightning_draco.compat.notes import add_note
from lightning_draco.state.kept import DECLARED, KeptState
from lightning_draco.state.slices import leaves_of

_META = torch.device("meta")
_MAX_NAMES = 8
_WAY_OUT = (
    'Under `view="ddp"`, `init_module(empty_init=True)` builds on the meta device in a program that has a'
    " `configure_model`, as it does for `ModelParallelStrategy`. Pass `empty_init=False`, or build on a real device."
)


@contextmanager
def building() -> Iterator[None]:
    """Make tensors on the meta device, and show the way out to a script that needs their values."""
    try:
        with _META:
            yield
    except Exception as error:
        if "meta" in str(error).lower():
            add_note(error, f"DRACO: {_WAY_OUT}")
        raise


def check_attributes(model: Module, *, is_sharded: bool) -> None:
    """Look for tensors that nothing gives first values, since they are neither parameters nor buffers.

    A sharded model's script expects the meta device, and may fill them in later or never use them.
    """
    parameters = list(model.parameters())
    kept = KeptState((*parameters, *model.buffers(), *model.modules()), _META, parameters, is_whole=True)
    for path, module in model.named_modules(prefix="module"):
        kept.add(path, module, DECLARED)
    metrics = [path for path, metric in kept.metrics.items() if _is_empty(metric.metric_state)]
    others = [path for path, entry in kept.entries.items() if _is_empty(entry.value)]
    if not is_sharded and (metrics or others):
        raise _left_there([*metrics, *others])
    if metrics:
        raise ValueError(f"A metric gets no values after the meta device. Make {_named(metrics)} in `configure_model`.")
    if others:
        warnings.warn(
            f"Only parameters and buffers get values after the meta device. If the model uses {_named(others)}, make"
            " that in `configure_model`.",
            stacklevel=2,
        )


def materialize(model: Module, device: torch.device) -> None:
    """Give the layers on the meta device memory, and first values from ``reset_parameters``.

    ``ModelParallelStrategy``'s way would also wipe the real layers and the metrics, and untie unsharded weights.
    """
    before = _tensors_of(model)
    if not any(each.is_meta for each in before.values()):
        return
    empty = {name for name, each in before.items() if each.is_meta}
    first_names = {id(each): name for name, each in reversed(before.items())}
    ties = {name: first_names[id(each)] for name, each in before.items()}
    give_memory(model, device)
    after = _tensors_of(model)
    for name, first in ties.items():
        if after[name] is not after[first]:
            path, _, attribute = name.rpartition(".")
            setattr(model.get_submodule(path), attribute, after[first])
    # A layer may reset its children too.
    kept = {name: local(after[name]).detach().clone() for name in first_names.values() if name not in empty}
    paths, unset = {name.rpartition(".")[0] for name in empty}, set()
    for path, layer in model.named_modules():
        if path in paths and callable(reset := getattr(layer, "reset_parameters", None)):
            reset()
        elif path in paths:
            unset.add(type(layer).__name__)
    for name, each in _tensors_of(model).items():
        if name in kept:
            local(each).detach().copy_(kept.pop(name))
    if unset:
        warnings.warn(
            f"{_named(sorted(unset))} came from the meta device with no `reset_parameters`, and may hold any values."
            " Add that method, or fill in the tensors before the first step. A checkpoint leaves out buffers that"
            " aren't persistent, so fill those in a resumed run too.",
            stacklevel=2,
        )


def check_materialized(model: Module) -> None:
    """Refuse a model that is still on the meta device. Only a sharded one is given memory and first values."""
    if names := [name for name, each in _tensors_of(model).items() if each.is_meta]:
        raise _left_there(names)


def _tensors_of(model: Module) -> dict[str, Tensor]:
    return dict(chain(model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False)))


def _is_empty(value: object) -> bool:
    return any(each.is_meta for each in leaves_of(value, Tensor).values())


def _named(names: Sequence[str]) -> str:
    more = len(names) - _MAX_NAMES
    return ", ".join(f"`{name}`" for name in names[:_MAX_NAMES]) + f" and {more} more" * (more > 0)


def _left_there(names: Sequence[str]) -> ValueError:
    return ValueError(f"Nothing has sharded the model, and the meta device still has {_named(names)}. {_WAY_OUT}")
