"""Makes a checkpoint that has slices in it into one that a file can hold."""

import pickle
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from typing import Any

import torch
from blake3 import blake3
from torch import Tensor
from torch.distributed.tensor import DTensor
from torch.optim import Optimizer

from lightning_draco.compat.dtensors import dim_of, is_sliced, local
from lightning_draco.errors import DracoError
from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.values import Values
from lightning_draco.reducers.traffic import Traffic
from lightning_draco.state import partials
from lightning_draco.state.folders import CheckpointFolder
from lightning_draco.state.pieces import Index, Piece, section_of, write_piece
from lightning_draco.state.slices import Cut, Part, Path, leaves_of, replaced


@dataclass(frozen=True)
class SliceSaver:
    """All ranks call each method together, after an audit."""

    values: Values
    traffic: Traffic
    layout: Layout
    rank: int

    @property
    def _shard(self) -> int:
        return self.layout.shard_of(self.rank)

    def state_of_zero(self, optimizer: Optimizer, own_part: Optimizer) -> dict[str, Any]:
        """The state dict of a plain optimizer, with a `Part` for each tensor that one shard of ZeRO holds."""
        parameters = [each for group in optimizer.param_groups for each in group["params"]]
        own = {at: own_part.state[each] for at, each in enumerate(parameters) if own_part.state.get(each)}
        tensors = {path: each for path, each in leaves_of(own, Tensor).items() if each.dim()}
        outline = replaced(own, dict.fromkeys(tensors))
        kinds = {path: (tuple(each.shape), str(each.dtype).removeprefix("torch.")) for path, each in tensors.items()}
        state: dict[int, Any] = {}
        parts = {}
        for shard, (theirs, listed) in enumerate(self.values.gather("optimizer state", (outline, kinds))):
            state |= theirs
            for path, (shape, dtype) in listed.items():
                parts[path] = Part(Cut(shape, getattr(torch, dtype), owner=shard), tensors.get(path))
        state = replaced(dict(sorted(state.items())), parts)
        return {"state": state, "param_groups": Optimizer.state_dict(optimizer)["param_groups"]}

    def gather(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """Give shard 0 the whole tensors, on the CPU. Each lane does that by itself, and the results are voted on."""
        checkpoint, parts = self._take_apart(checkpoint)
        wholes: dict[object, Tensor | None] = {}
        for path, part in parts.items():
            wholes.setdefault(_identity(path, part), self._collect(part))
        return replaced(checkpoint, {path: wholes[_identity(path, part)] for path, part in parts.items()})

    def write_pieces(self, checkpoint: dict[str, Any], folder: CheckpointFolder) -> tuple[dict[str, Any], Index]:
        """Get the tensors into a draft of ``folder``, and return the rest of the checkpoint and their index."""
        checkpoint, parts = self._take_apart(checkpoint)
        plain = leaves_of({"state_dict": checkpoint.get("state_dict")}, Tensor).items()
        wholes = {path: each for path, each in plain if type(each) is Tensor and each.layout is torch.strided}
        parts |= {path: Part(Cut(tuple(each.shape), each.dtype), each) for path, each in wholes.items()}
        checkpoint, shard = replaced(checkpoint, dict.fromkeys(wholes)), self._shard
        sections: dict[str, dict[int, Part]] = defaultdict(dict)
        for number, (path, part) in enumerate(parts.items()):
            if part.cut.is_on(shard, self.layout.num_shards):
                sections[section_of(path, part.cut)][number] = part
        # Equal slices make equal files, so the replicas can vote on a file before any of them writes it.
        own = [list(write_piece(section, shard, held, None)) for section, held in sections.items()]
        pieces = [Piece(*row) for rows in self.values.gather("checkpoint's pieces", own) for row in rows]
        self._begin(folder)
        self._write(folder, [piece for piece in pieces if piece.shard == shard], sections)
        return checkpoint, Index(self.layout.num_shards, [(path, part.cut) for path, part in parts.items()], pieces)

    def _begin(self, folder: CheckpointFolder) -> None:
        match self.values.broadcast([folder.path, partials.partial_name()], 0):
            case [str(path), str(draft)] if partials.is_partial_name(draft):
                folder.begin(path, draft)
            case _:
                raise DracoError(f"Rank 0 sent no path for {folder.path}; an earlier one is kept. Check its host.")

    def _write(self, folder: CheckpointFolder, lacking: list[Piece], sections: dict[str, dict[int, Part]]) -> None:
        """Lane after lane has a turn, until a quorum of each group has read its pieces back."""
        for lane in [*range(len(self.layout.lanes))] * 2:
            for piece in lacking if lane == self.layout.lane_of(self.rank) else ():
                if not folder.holds(piece):
                    folder.add(piece, partial(write_piece, piece.section, piece.shard, sections[piece.section]))
            self.values.barrier("pieces written")
            lacking = [piece for piece in lacking if not folder.holds(piece)]
            if self.values.is_shared("pieces read", not lacking) and self.values.anyone("pieces read", not lacking):
                return
        raise DracoError(
            f"The ranks could not write {folder.path} and read it back; an earlier checkpoint there is kept. A sharded"
            " checkpoint needs a folder or a bucket that all nodes share, with room for it. Look for a warning in the"
            " other ranks' logs."
        )

    def _take_apart(self, checkpoint: dict[str, Any]) -> tuple[dict[str, Any], dict[Path, Part]]:
        if not (found := leaves_of(checkpoint, DTensor | Part)):
            return checkpoint, {}
        wholes = {
            at: each.detach().full_tensor() for at, each in found.items() if is_sliced(each) and dim_of(each) is None
        }
        parts = {
            path: Part(Cut(tuple(each.shape), each.dtype, dim_of(each)), local(each)) if is_sliced(each) else each
            for path, each in found.items()
            if path not in wholes
        }
        checkpoint = replaced(checkpoint, dict.fromkeys(parts) | wholes)
        _refuse_hidden_slices(checkpoint)
        own = blake3(repr([(path, part.cut) for path, part in parts.items()]).encode()).digest()
        if set(self.values.gather("list of slices", own)) != {own}:
            raise ValueError(
                "The ranks have different sharded tensors in their checkpoints. Add such a tensor on every rank, and"
                " not only on rank 0."
            )
        return checkpoint, parts

    def _collect(self, part: Part) -> Tensor | None:
        cut, count = part.cut, self.layout.num_shards
        if self._shard != 0:
            if part.own is not None and cut.is_on(self._shard, count):
                self.traffic.swap_on_host([(0, part.own.detach().cpu().contiguous())], [])
            return None
        whole = torch.empty(cut.shape, dtype=cut.dtype, device="cpu")
        views = {shard: cut.part(whole, shard, count) for shard in range(count) if cut.is_on(shard, count)}
        rooms = [(shard, view.contiguous()) for shard, view in views.items() if shard != 0]
        self.traffic.swap_on_host([], rooms)
        for shard, room in [*rooms, *([(0, part.own.detach())] if part.own is not None and 0 in views else [])]:
            if room is not views[shard]:
                views[shard].copy_(room)
        return whole


def own_slices(checkpoint: dict[str, Any]) -> dict[Path, int | None]:
    """The ``DTensor``s that callbacks and hooks have added, each with the dimension that it is cut along."""
    added = {key: value for key, value in checkpoint.items() if key not in ("state_dict", "optimizer_states")}
    return {path: dim_of(each) for path, each in leaves_of(added, DTensor).items()}


def _identity(path: Path, part: Part) -> object:
    """Tied weights are one tensor in the file."""
    own = part.own
    return path if own is None or not own.numel() else (own.data_ptr(), own.stride(), part.cut)


def _refuse_hidden_slices(checkpoint: dict[str, Any]) -> None:
    """A pickle would hold the writer's slice of such a tensor, and no other."""
    found = []

    class Looking(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            found.extend([value] * is_sliced(value))
            return 0 if isinstance(value, Tensor) else None

    for key, value in checkpoint.items():
        with suppress(Exception):  # the writer will say what can't be pickled
            Looking(BytesIO()).dump(value)
        if found:
            raise ValueError(
                f"The checkpoint's entry {key!r} has a sharded tensor inside an object, where it can't be gathered."
                " Keep such tensors in plain dicts, lists and tuples, and leave a model out of `save_hyperparameters`."
            )
