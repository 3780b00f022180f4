"""The pieces of a rank's state, and what it means when replicas differ in one."""

from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_draco.digest.payload import Payload, to_device
from lightning_draco.errors import DracoError
from lightning_draco.holdings import items_of
from lightning_draco.protocol import codec
from lightning_draco.protocol.messages import FaultKind

REMAKE = "Make it in `setup`, `on_train_start` or `on_train_epoch_start`, which a rank that comes back runs too."


@dataclass(frozen=True, eq=False)
class Rule:
    """How an entry is treated on a rank that is outvoted in it.

    Attributes:
        fault: The kind of fault that this is. ``None`` names nobody, since honest ranks could differ too.
        may_be_own: Whether rank 0 may be alone in changing it. `Ownership` decides whether it is.
        needs_proof: Whether it is healed only on a rank that something else shows to be faulty.
    """

    fault: FaultKind | None
    may_be_own: bool = False
    needs_proof: bool = False


# The model, the optimizers, the schedulers and the scaler. All shards hold the same, or slices of it.
MODEL = Rule("state")
BUFFER = Rule("state")
# Buffers as shard 0's pass left them. Whoever is wrong in those is named by its gradient.
PASS = Rule(None)
METRIC = Rule("metrics")
# The total of a logged value. While it is 0 on rank 0's replicas, rank 0 may be alone in computing it.
LOGGED = Rule("metrics")
# The latest tensors in a list of the module's.
OUTPUT = Rule(None)
# What Lightning's own callbacks keep, and the datasets' generators.
COMMON_TENSOR = Rule("state")
COMMON_NUMBER = Rule(None)
# What a user's callback or module keeps, if it declares any state.
KEPT_TENSOR = Rule("state", may_be_own=True)
KEPT_NUMBER = Rule(None, may_be_own=True)
# The tensors of one that declares none.
LOOSE_TENSOR = Rule(None, may_be_own=True)
INCIDENTAL = Rule(None, may_be_own=True, needs_proof=True)
# Only a rank that comes back is handed these: where the loop and the protocol stand, and a time, which is one rank's.
PLACE = Rule(None)
CLOCK = Rule(None)
# What can't be handed over, and so must be the same there already, such as a layer's class.
FIXTURE = Rule(None)


class Entry(NamedTuple):
    """One piece of state. ``value`` refers to the live tensors, and ``put`` takes on another rank's value.

    One that ``is_slice`` is a part of a sharded model that only this rank's replicas hold too.
    """

    value: Any
    put: Callable[[Any], object]
    rule: Rule
    is_slice: bool = False


State = dict[str, Entry]


def fixture(name: str, description: str) -> State:
    """The entry for something that a rank that comes back can only be checked in."""

    def check(voted: str) -> None:
        if voted != description:
            raise DracoError(f"The other ranks have {voted} as `{name}`, and this process has {description}. {REMAKE}")

    return {f"{name} (its kind)": Entry(description, check, FIXTURE)}


def size_of(value: Any) -> int:
    """The bytes of the tensors and arrays in plain containers."""
    if isinstance(value, dict | list | tuple | deque):
        return sum(map(size_of, items_of(value)))
    if isinstance(value, Tensor):
        return value.numel() * value.element_size()
    return value.nbytes if isinstance(value, np.ndarray) else 0


def encode(value: Any, opaque: list[Any] | None = None) -> Payload:
    """An entry's value as replicas compare it and hand it over.

    Where a tensor lies is part of it, since no rule could tell: Adam keeps its count of steps on the CPU, and fused
    Adam on the accelerator.
    """
    return codec.encode(value, [] if opaque is None else opaque, places=True)


def merge(live: Any, voted: Any, device: torch.device) -> Any:
    """Return ``voted``, in ``live``'s own tensors where they fit, since other objects may refer to those.

    Each tensor ends where its sender had it: on the CPU, or on the accelerator, which here is ``device``.
    """
    if type(voted) in (dict, OrderedDict) and not isinstance(live, dict):
        live = {}
    if isinstance(voted, dict) and isinstance(live, dict):
        # The kind of mapping is part of a value's digest.
        merged = defaultdict(live.default_factory) if isinstance(live, defaultdict) else type(voted)()
        for name, value in voted.items():
            merged[name] = merge(live.get(name), value, device)
        return merged
    if type(voted) in (list, tuple):
        owns = live if isinstance(live, list | tuple) and len(live) == len(voted) else [None] * len(voted)
        return type(voted)(merge(own, value, device) for own, value in zip(owns, voted, strict=True))
    if isinstance(voted, np.ndarray) and isinstance(live, np.ndarray):
        if (live.shape, live.dtype) != (voted.shape, voted.dtype) or not live.flags.writeable:
            return voted
        np.copyto(live, voted)
        return live
    if not isinstance(voted, Tensor) or voted is live:
        return voted
    if not isinstance(live, Tensor) or live.is_cpu == codec.belongs_on_device(voted):
        return placed(voted, device)
    if fits(live, voted):
        return overwrite(live, voted)
    with torch.inference_mode(False):
        return voted.to(live.device, copy=True)


def fits(live: Tensor, voted: Tensor) -> bool:
    """Whether ``voted`` can be written over ``live``. An expanded tensor has several elements in one place."""
    return (live.shape, live.dtype) == (voted.shape, voted.dtype) and not live.is_sparse and 0 not in live.stride()


def placed(voted: Tensor, device: torch.device) -> Tensor:
    """A decoded tensor, on ``device`` if its sender had it on an accelerator."""
    with torch.inference_mode(False):
        return to_device(voted, device) if codec.belongs_on_device(voted) else voted


def overwrite(live: Tensor, voted: Tensor) -> Tensor:
    """Copy the values over, past whatever a subclass makes of ``copy_``."""
    if inner := codec.inner_tensors(live):
        for name, tensor in inner.items():
            if isinstance(tensor, Tensor):  # a `DTensor` lists its mesh too
                overwrite(tensor, getattr(voted, name))
    elif voted is not live:
        with torch.inference_mode(live.is_inference()), torch.no_grad():
            (live if type(live) is Tensor else Tensor.as_subclass(live, Tensor)).copy_(to_device(voted, live.device))
    return live
