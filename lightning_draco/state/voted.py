"""Which entries of a checkpoint are voted, and their digest."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from operator import getitem
from typing import TYPE_CHECKING, Any

import torch

from lightning_draco.protocol import codec
from lightning_draco.state.receipts import RECEIPT_VERSION
from lightning_draco.state.slices import Path, replaced

if TYPE_CHECKING:
    from lightning_draco.state.sharing import Sharing

_TENSORS = "draco tensors"
_VOTED_KEYS = ("epoch", "global_step", "state_dict", "optimizer_states", "lr_schedulers", "loops", "draco")
_OWN_KEYS = ("callbacks", "hyper_parameters", "datamodule_hyper_parameters")


def voted_part(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The entries that steer training on a resume. The rest (paths, clocks, hyperparameters) is rank 0's.

    Receipts hold the digest of this, so a change here needs a new receipt version.
    """
    listed = checkpoint.get("draco", {}).get("voted", {})
    keys, states = (*_VOTED_KEYS, *listed.get("entries", ())), listed.get("callbacks", ())
    part = {key: value for key, value in checkpoint.items() if key in keys or str(key).endswith("Precision")}
    callbacks = checkpoint.get("callbacks", {}).items()
    part["callbacks"] = {key: state for key, state in callbacks if key in states}
    if "tensors" in listed:
        part[_TENSORS] = [_follow(checkpoint, path) for path in listed["tensors"]]
    return part


def with_voted_part(checkpoint: dict[str, Any], voted: dict[str, Any]) -> dict[str, Any]:
    """Undo `voted_part`. The voted entries come last, so that they keep the order in which they were hashed."""
    voted = dict(voted)
    tensors = voted.pop(_TENSORS, ())
    kept = {key: value for key, value in checkpoint.items() if key not in voted}
    callbacks = {key: state for key, state in checkpoint.get("callbacks", {}).items() if key not in voted["callbacks"]}
    whole = kept | voted | {"callbacks": callbacks | voted["callbacks"]}
    for path, tensor in zip(voted["draco"].get("voted", {}).get("tensors", ()), tensors, strict=True):
        with suppress(LookupError, TypeError):  # the file then fails its check, and isn't kept
            whole = replaced(whole, {tuple(path): tensor})
    return whole


def further_voted(
    checkpoint: dict[str, Any], state_keys: Sequence[str], sharing: "Sharing | None"
) -> dict[str, list[Any]]:
    """Name what else to vote on: the callbacks with ``state_keys``, and whatever holds weights, such as an average.

    Of one that also holds something of a process's own, such as a time, only the weights are voted.
    """
    found: dict[Path, Any] = {
        (key,): value for key, value in checkpoint.items() if key not in (*_VOTED_KEYS, *_OWN_KEYS)
    }
    found |= {("callbacks", key): state for key, state in checkpoint.get("callbacks", {}).items()}
    steering: set[Path] = {("callbacks", key) for key in state_keys}
    found = {path: value for path, value in found.items() if path in steering or any(_weights(value, path))}
    whole = set(found)
    parts: set[Path] = set()
    if sharing is not None:
        weights = {path: dict(_weights(value, path)) for path, value in found.items()}
        own = {inner for each in weights.values() for inner, tensor in each.items() if sharing.is_rank_zeros(tensor)}
        whole = sharing.common({path: value for path, value in found.items() if own.isdisjoint(weights[path])})
        tensors = {inner: tensor for path in found.keys() - whole for inner, tensor in weights[path].items()}
        parts = sharing.common({path: tensor for path, tensor in tensors.items() if path not in own}, are_weights=True)
    listed = {
        "entries": [path[0] for path in found if path in whole and len(path) == 1],
        "callbacks": [path[1] for path in found if path in whole and len(path) == 2],
        "tensors": [list(path) for path in sorted(parts, key=repr)],
    }
    return {name: keys for name, keys in listed.items() if keys}


def is_voted(path: Path, listed: dict[str, list[Any]]) -> bool:
    """Whether the entries that are always voted, or those that are ``listed``, hold what lies at ``path``."""
    is_in_callback = path[0] == "callbacks" and path[1] in listed.get("callbacks", ())
    return (
        is_in_callback
        or path[0] in (*_VOTED_KEYS, *listed.get("entries", ()))
        or list(path) in listed.get("tensors", ())
    )


def _weights(value: Any, path: Path) -> Iterator[tuple[Path, torch.Tensor]]:
    if isinstance(value, dict | list | tuple) and len(path) < codec.MAX_DEPTH:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _weights(item, (*path, key))
    elif isinstance(value, torch.Tensor) and value.is_floating_point() and value.numel() > 1:
        yield path, value


def _follow(value: Any, path: Sequence[Any]) -> Any:
    """``None`` for a file from which it was taken out."""
    try:
        return reduce(getitem, path, value)
    except (LookupError, TypeError):
        return None


def digest_of(checkpoint: dict[str, Any], version: int = RECEIPT_VERSION) -> str:
    """The digest that a receipt of this ``version`` holds for ``checkpoint``."""
    return codec.encode(voted_part(checkpoint), [], subclasses=version > 1).claim.digest.hex()
