"""The collectives on objects, without pickle. Each has the arguments of the function of torch's that it stands for."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch.distributed as dist

from lightning_draco.protocol import codec
from lightning_draco.protocol.objects import from_plain, to_plain
from lightning_draco.views.group import ShardGroup

Arguments = dict[str, Any]


def _all_gather(group: ShardGroup, given: Arguments) -> None:
    parts, _ = group.exchange("all_gather_object", to_plain(given["obj"]))
    given["object_list"][: len(parts)] = map(from_plain, parts)


def _gather(group: ShardGroup, given: Arguments) -> None:
    root = _rank(group, given, "dst")
    parts, _ = group.exchange("gather_object", to_plain(given["obj"]), detail=root)
    # A script may have made room under `is_global_zero`, and so not on the root's replicas.
    if group.rank() == root and given.get("object_gather_list") is not None:
        given["object_gather_list"][: len(parts)] = map(from_plain, parts)


def _broadcast(group: ShardGroup, given: Arguments) -> None:
    given["object_list"][:] = _from_root(group, "broadcast_object_list", given["object_list"], given)


def _scatter(group: ShardGroup, given: Arguments) -> None:
    objects = _from_root(group, "scatter_object_list", given.get("scatter_object_input_list"), given)
    given["scatter_object_output_list"][0] = objects[group.rank()]


def _send(group: ShardGroup, given: Arguments) -> None:
    group.send_value(to_plain(list(given["object_list"])), _rank(group, given, "dst"), "objects").wait()


def _receive(group: ShardGroup, given: Arguments) -> int:
    def take(objects: Any, _: str) -> None:
        given["object_list"][:] = from_plain(objects)

    if given.get("src") is None and given.get("group_src") is None:
        group.recv_anysource([], 0)
    group.receive_value(take, sender := _rank(group, given, "src"), "objects").wait()
    return group.members[sender]


def _from_root(group: ShardGroup, call: str, objects: Any, given: Arguments) -> Any:
    root = _rank(group, given, "src")
    own = to_plain(list(objects or ())) if group.rank() == root else None
    voted = group.exchange(call, own, root=root)[0][0]
    # As under DDP, the source keeps its very objects, unless it is outvoted.
    return objects if own is not None and codec.encode(own).claim == codec.encode(voted).claim else from_plain(voted)


def _rank(group: ShardGroup, given: Arguments, name: str) -> int:
    in_group = given.get(f"group_{name}")
    return dist.get_group_rank(group, given.get(name) or 0) if in_group is None else in_group


def _call(ours: Callable[[ShardGroup, Arguments], Any], theirs: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    given = inspect.signature(theirs).bind(*args, **kwargs).arguments
    group = given.get("group") or dist.group.WORLD
    return ours(group, given) if isinstance(group, ShardGroup) else theirs(*args, **kwargs)


WRAPPERS = {
    "all_gather_object": partial(_call, _all_gather),
    "gather_object": partial(_call, _gather),
    "broadcast_object_list": partial(_call, _broadcast),
    "scatter_object_list": partial(_call, _scatter),
    "send_object_list": partial(_call, _send),
    "recv_object_list": partial(_call, _receive),
}
