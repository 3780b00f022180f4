"""Lightning's collectives, over the shards' voted values."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from lightning_draco.compat.callers import script_line
from lightning_draco.compat.metrics import Naming
from lightning_draco.digest.payload import to_device
from lightning_draco.protocol.objects import from_plain, to_plain
from lightning_draco.protocol.own_values import Subject, Use
from lightning_draco.protocol.synced import Synced
from lightning_draco.views import tensors
from lightning_draco.views.group import members_of

_DECISION = Subject("a decision of all ranks", Use.STEERING, may_be_alone=False)


class Syncing:
    """Each shard counts once.

    Args:
        sources: The process that each rank of the script's view stands for.
        guards_gradients: Whether the job defends gradients but has no replicas to vote on what shards pass each other.
    """

    def __init__(
        self, synced: Synced, naming: Naming, sources: Sequence[int], device: torch.device, guards_gradients: bool
    ) -> None:
        self.barrier = synced.barrier
        self._synced = synced
        self._naming = naming
        self._sources = sources
        self._device = device
        self._guards_gradients = guards_gradients

    @torch.compiler.disable
    def reduce(self, tensor: Tensor, group: object, reduce_op: object) -> None:
        """Reduce ``tensor`` in place."""
        name = tensors.name_of(reduce_op)
        purpose, subject = self._naming.next("reduce", name)
        parts = self._synced.gather(purpose, subject, tensors.plain(tensor), members_of(group))
        tensors.fill(tensor, tensors.reduced(parts, name, subject.label), subject.label)

    @torch.compiler.disable
    def all_gather(self, tensor: Tensor, group: object, sync_grads: bool) -> Tensor:
        """Stack the shards' tensors. With ``sync_grads``, each shard's gets the sum of its gradients on all."""
        (purpose, subject), members = self._naming.next("all_gather"), members_of(group) or self._synced.everyone

        def gather(own: Tensor) -> Tensor:
            parts = self._synced.gather(purpose, subject, tensors.plain(own), members)
            return to_device(torch.stack(tensors.alike(parts, subject.label)), own.device)

        def hand_back(gradient: Tensor) -> Tensor:
            back = subject._replace(part=subject.part + 1, may_be_alone=False)
            parts = self._synced.gather("backward of all_gather", back, tensors.plain(gradient), members)
            own = [part[members.index(self._synced.shard)] for part in tensors.alike(parts, subject.label)]
            return to_device(tensors.reduced(own, "sum", subject.label), gradient.device)

        if not (sync_grads and tensor.requires_grad and torch.is_grad_enabled()):
            return gather(tensor)
        if self._guards_gradients:
            raise ValueError(
                "`all_gather(sync_grads=True)` would carry gradients around the code, since no rank repeats another's"
                " activations. Use `code='repetition'`, which votes on them."
            )
        return _Gather.apply(tensor, gather, hand_back)

    @torch.compiler.disable
    def broadcast(self, value: object, source: int) -> Any:
        """Return the value of the rank ``source``. A tensor that was on its accelerator is on each rank's own."""
        if source not in range(len(self._sources)):
            raise ValueError(f"`src={source!r}` is not one of the ranks 0 to {len(self._sources) - 1}.")
        process, own = self._sources[source], to_plain(value)
        result = self._synced.broadcast(own, process, script_line)
        if self._device.type != "cpu" and _tensors_in(result):
            places = self._synced.broadcast([each.device.type != "cpu" for each in _tensors_in(own)], process)
            result = place_tensors(result, places, self._device)
        return value if result is own else from_plain(result)

    def decide(self, decision: bool, needs_all: bool) -> bool:
        """Whether all shards, or any, have decided so."""
        decisions = [vote is True for vote in self._synced.gather("decision", _DECISION, decision)]
        return all(decisions) if needs_all else any(decisions)


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, own: Tensor, gather: Callable[[Tensor], Tensor], hand_back: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.hand_back = hand_back
        return gather(own)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.hand_back(gradient), None, None


def place_tensors(value: Any, is_on_device: object, device: torch.device) -> Any:
    """Move each tensor in ``value`` to ``device`` or to the CPU, as its source's list says."""
    places = iter(is_on_device if isinstance(is_on_device, list) else ())
    return apply_to_collection(value, Tensor, lambda each: each.to(device if next(places, None) is True else "cpu"))


def _tensors_in(value: Any) -> list[Tensor]:
    found: list[Tensor] = []
    apply_to_collection(value, Tensor, lambda each: found.append(each) or each)  # type: ignore[func-returns-value]
    return found
