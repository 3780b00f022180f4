"""Gives a model its slices of a checkpoint of either kind, however many shards saved it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import Module
from torch.optim import Optimizer

from lightning_draco.compat import zero
from lightning_draco.compat.dtensors import is_sliced, wrap
from lightning_draco.compat.fsdp import Fsdp
from lightning_draco.protocol.presence import Presence
from lightning_draco.state.pieces import Folder
from lightning_draco.state.slices import Path, map_leaves, slice_like


@dataclass(frozen=True)
class _Stored:
    """Stands for a tensor that is still in its folder."""

    folder: Folder
    number: int


@dataclass(frozen=True)
class SliceLoader:
    """Of a sharded checkpoint, a rank reads only the pieces that it has a part in."""

    fsdp: Fsdp
    presence: Presence

    def open(self, checkpoint: dict[str, Any], path: str) -> dict[str, Any]:
        """Put the tensors of a sharded checkpoint into its main file's content.

        The optimizers' follow later, since only they can tell which of those this rank needs.
        """
        if "pieces" not in checkpoint.get("draco", {}):
            return checkpoint
        with self.presence.guard():
            folder = Folder(path, checkpoint["draco"]["pieces"])
            folder.check(thoroughly=False)
        stored = {path: _Stored(folder, number) for number, (path, _) in enumerate(folder.index.tensors)}
        checkpoint = map_leaves(checkpoint, lambda path, leaf: stored.get(path, leaf))
        return self._read(checkpoint, lambda path: path[0] != "optimizer_states")

    def for_module(self, state: Mapping[str, Any], module: Module) -> Mapping[str, Any]:
        """A state dict, cut as the module's own is."""
        live = module.state_dict() if self.fsdp else {}
        return map_leaves(state, lambda path, leaf: slice_like(leaf, live.get(path[0])) if live else leaf)

    def for_optimizer(self, state: dict[str, Any], optimizer: Optimizer) -> dict[str, Any]:
        """A plain optimizer's state dict, with what this rank holds of it."""
        if not isinstance(state, dict) or not {"state", "param_groups"} <= state.keys():
            return state
        keys = [key for group in state["param_groups"] for key in group["params"]]
        parameters = dict(
            zip(keys, (each for group in optimizer.param_groups for each in group["params"]), strict=False)
        )
        if (part := zero.own_part(optimizer)) is not None:
            own = {id(each) for group in part.param_groups for each in group["params"]}
            state = state | {
                "state": {key: each for key, each in state["state"].items() if id(parameters.get(key)) in own}
            }

        def cut(path: Path, leaf: Any) -> Any:
            like = parameters.get(path[1]) if path[0] == "state" else None
            is_due = isinstance(leaf, Tensor) and leaf.dim() > 0 and (is_sliced(like) or is_sliced(leaf))
            return slice_like(leaf, like) if is_due else leaf

        return map_leaves(self._read(state, lambda path: True), cut)

    def _read(self, value: Any, is_due: Callable[[Path], bool]) -> Any:
        found: dict[Path, _Stored] = {}

        def note(path: Path, leaf: Any) -> Any:
            if type(leaf) is _Stored and is_due(path):
                found[path] = leaf
            return leaf

        map_leaves(value, note)
        if not found:
            return value
        folder, mesh = next(iter(found.values())).folder, next(iter(self.fsdp.meshes()), None)
        cuts = {each.number: folder.index.tensors[each.number][1] for each in found.values()}
        spans = {
            number: None if mesh is None or cut.dim is None else cut.span(mesh.get_local_rank(), mesh.size())
            for number, cut in cuts.items()
        }
        with self.presence.guard():
            tensors = folder.read(spans)
        for number, cut in cuts.items():
            if mesh is not None and spans[number] is not None:
                tensors[number] = wrap(tensors[number], mesh, cut.shape, cut.dim)
        return map_leaves(value, lambda path, leaf: tensors[found[path].number] if path in found else leaf)
