"""Gives a model its slices of a checkpoint of either kind, however many shards saved it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh
from torch.nn import Module
from torch.optim import Optimizer

from lightning_draco.compat import zero
from lightning_draco.compat.dtensors import is_sliced, wrap
from lightning_draco.compat.fsdp import Fsdp
from lightning_draco.protocol.presence import Presence
from lightning_draco.state.pieces import Folder
from lightning_draco.state.slices import Path, leaves_of, replaced, slice_like, sliced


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
        """Put a sharded checkpoint's tensors into its main file's content, and cut those of the script's own again.

        The optimizers' follow later, since only they can tell which of those this rank needs.
        """
        entry = checkpoint.get("draco", {})
        if "pieces" in entry:
            with self.presence.guard():
                folder = Folder(path, entry["pieces"])
                folder.check(thoroughly=False)
            stored = {at: _Stored(folder, number) for number, (at, _) in enumerate(folder.index.tensors)}
            due = self._read({at: each for at, each in stored.items() if at[0] != "optimizer_states"})
            checkpoint = replaced(checkpoint, stored | due)
        if (mesh := self._mesh) is None:
            return checkpoint
        dims = {tuple(at): dim for at, dim in entry.get("slices", ())}
        wholes = {at: each for at, each in leaves_of(checkpoint, Tensor).items() if at in dims and not is_sliced(each)}
        return replaced(checkpoint, {at: sliced(each, mesh, dims[at]) for at, each in wholes.items()})

    def for_module(self, state: Mapping[str, Any], module: Module) -> Mapping[str, Any]:
        """A state dict, cut as the module's own is."""
        if not self.fsdp:
            return state
        live = module.state_dict()
        return replaced(state, {at: slice_like(each, live.get(at[0])) for at, each in leaves_of(state, Tensor).items()})

    def for_optimizer(self, state: Any, optimizer: Optimizer) -> Any:
        """A plain optimizer's state dict, with what this rank holds of it."""
        parameters = {}
        if isinstance(state, dict) and {"state", "param_groups"} <= state.keys():
            keys = (key for group in state["param_groups"] for key in group["params"])
            parameters = dict(zip(keys, _parameters_of(optimizer), strict=False))
        if (part := zero.own_part(optimizer)) is not None:
            own = set(_parameters_of(part))
            state = state | {"state": {key: each for key, each in state["state"].items() if parameters.get(key) in own}}
        state = replaced(state, self._read(leaves_of(state, _Stored)))
        tensors = leaves_of(state, Tensor).items() if parameters and self.fsdp else ()
        cut = {at: slice_like(each, parameters.get(at[1])) for at, each in tensors if at[0] == "state" and each.dim()}
        return replaced(state, cut)

    @property
    def _mesh(self) -> DeviceMesh | None:
        return next(iter(self.fsdp.meshes()), None)

    def _read(self, stored: Mapping[Path, _Stored]) -> dict[Path, Tensor]:
        if not stored:
            return {}
        folder, mesh = next(iter(stored.values())).folder, self._mesh
        cuts = {each.number: folder.index.tensors[each.number][1] for each in stored.values()}
        spans = {
            number: None if mesh is None or cut.dim is None else cut.span(mesh.get_local_rank(), mesh.size())
            for number, cut in cuts.items()
        }
        with self.presence.guard():
            tensors = folder.read(spans)
        for number, cut in cuts.items():
            if mesh is not None and spans[number] is not None:
                tensors[number] = wrap(tensors[number], mesh, cut.shape, cut.dim)
        return {path: tensors[each.number] for path, each in stored.items()}


def _parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [each for group in optimizer.param_groups for each in group["params"]]
