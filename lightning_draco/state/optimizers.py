"""An optimizer's state, entry by entry."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from lightning_draco.compat import zero
from lightning_draco.compat.dtensors import is_sliced
from lightning_draco.state import entries, slices
from lightning_draco.state.entries import Entry, State, merge


def optimizer_entries(label: str, optimizer: Optimizer, names: Mapping[int, str], device: torch.device) -> State:
    """``Optimizer.load_state_dict`` would cast the state to its parameter's dtype, and so change its bits."""
    state = _entries(label, optimizer, names, device)
    if (part := zero.own_part(optimizer)) is not None:
        own = _entries(f"{label}'s part", part, names, device)
        state |= {name: entry._replace(is_slice=True) for name, entry in own.items()}
    return state


def _entries(label: str, optimizer: Optimizer, names: Mapping[int, str], device: torch.device) -> State:
    def name_of(key: Any) -> str | None:
        return repr(key) if isinstance(key, str | int) else names.get(id(key))

    def put_options(group: dict[str, Any], voted: Mapping[str, Any]) -> None:
        group.update({name: merge(group.get(name), value, device) for name, value in voted.items()})

    def state_of(parameter: Tensor) -> dict[str, Any]:
        own = dict(optimizer.state.get(parameter, {}))
        return slices.to_plain(own) if is_sliced(parameter) else own

    def put_state(parameter: Tensor, voted: Mapping[str, Any]) -> None:
        place = device if parameter.is_cpu else parameter.device
        if merged := merge(state_of(parameter), voted, place):
            optimizer.state[parameter] = slices.from_plain(merged, parameter) if is_sliced(parameter) else merged
        else:
            optimizer.state.pop(parameter, None)

    def put_other(key: Any, voted: Any) -> None:
        optimizer.state[key] = merge(optimizer.state[key], voted, device)

    def put_order(voted: list[str]) -> None:
        by_name = {name_of(key): key for key in optimizer.state}
        for parameter in (by_name[name] for name in voted if name in by_name):
            optimizer.state[parameter] = optimizer.state.pop(parameter)

    state = {}
    for index, group in enumerate(optimizer.param_groups):
        options = {name: value for name, value in sorted(group.items()) if name != "params"}
        state[f"{label}, group {index}"] = Entry(options, partial(put_options, group), entries.MODEL)
        for parameter in group["params"]:
            entry = Entry(state_of(parameter), partial(put_state, parameter), entries.MODEL, is_sliced(parameter))
            state[f"{label}, {names[id(parameter)]}"] = entry
    for key, value in optimizer.state.items():
        if isinstance(key, str | int):  # some optimizers keep a count or the like beside the parameters' states
            state[f"{label}, {key!r}"] = Entry(value, partial(put_other, key), entries.MODEL)
    # A checkpoint keeps the order, so a rank that was healed into another would be outvoted in every later one.
    order = [name_of(key) for key, own in optimizer.state.items() if not isinstance(own, dict) or own]
    return state | {f"{label}, order": Entry(order, put_order, entries.MODEL)}
