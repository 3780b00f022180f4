"""The cyclic code's redundant passes, which leave no trace but their gradients."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from lightning_draco.compat import internals
from lightning_draco.compat.patches import Patches

_MODULE_MACHINERY = frozenset(vars(Module())) - {"training"}


class ModuleSnapshot:
    """A module's buffers, metric states, counters and lists, as they were before a pass."""

    def __init__(self, module: Module) -> None:
        self._containers: list[tuple[Any, Any]] = []
        self._tensors: dict[int, tuple[Tensor, Tensor]] = {}
        self._seen: set[int] = set()
        for part in module.modules():
            attributes = vars(part)
            self._containers.append((attributes, dict(attributes)))
            self._keep(part._buffers)
            for name in attributes.keys() - _MODULE_MACHINERY:
                self._keep(attributes[name])

    def _keep(self, value: Any) -> None:
        if id(value) in self._seen:
            return
        if isinstance(value, Tensor) and not value.requires_grad and not isinstance(value, torch.nn.Parameter):
            if value.layout == torch.strided and 0 not in value.stride() and not value.is_inference():
                self._tensors[id(value)] = (value, value.clone())
        elif isinstance(value, list | set):
            # What a list has collected is not changed in place, and would take longer to copy at every step.
            self._containers.append((value, value.copy()))
        elif isinstance(value, dict):
            self._seen.add(id(value))
            self._containers.append((value, dict(value)))
            for item in value.values():
                self._keep(item)
        elif isinstance(value, torch.Generator):
            self._containers.append((value, value.get_state()))

    def restore(self) -> None:
        """Put everything back, in the objects that held it."""
        for live, saved in self._containers:
            if isinstance(live, list):
                live[:] = saved
            elif isinstance(live, torch.Generator):
                live.set_state(saved)
            elif isinstance(live, set):
                live.intersection_update(saved)
                live.update(saved)
            else:
                for key in live.keys() - saved.keys():
                    del live[key]
                for key, item in saved.items():
                    live[key] = item
        for live, saved in self._tensors.values():
            live.copy_(saved)


@contextmanager
def _muted(module: Module, parameters: Sequence[Tensor]) -> Iterator[None]:
    """Silence ``self.log``, and set aside the gradients that the rank's own shard has accumulated."""
    patches, gradients = Patches(), [parameter.grad for parameter in parameters]
    patches.set(module, "log", lambda *_, **__: None)
    patches.set(module, "log_dict", lambda *_, **__: None)
    try:
        yield
    finally:
        patches.undo()
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient


def run_redundant_passes(
    trainer: Any,
    parameters: Sequence[Tensor],
    batches: dict[int, Any],
    *,
    reseed: Callable[[str, int], None],
    forward: Callable[[Any], Any],
    harvest: Callable[[int], None],
) -> None:
    """Compute other shards' gradients just as their own ranks do.

    Args:
        trainer: The Trainer.
        parameters: The trainable parameters.
        batches: Each shard's batch, as fetched.
        reseed: Starts the random stream of a purpose and a shard.
        forward: Runs ``training_step`` on a batch.
        harvest: Takes the parameters' gradients as a shard's.
    """
    module, plugin = trainer.lightning_module, trainer.precision_plugin
    with _muted(module, parameters):
        snapshot = ModuleSnapshot(module)
        for shard, batch in batches.items():
            for parameter in parameters:
                parameter.grad = None
            reseed("transfer", shard)
            batch = internals.transfer_batch(trainer, batch)
            reseed("step", shard)
            loss = internals.loss_of(trainer, forward(batch))
            if loss is not None and loss.requires_grad:
                scaler = getattr(plugin, "scaler", None)
                plugin.backward(loss if scaler is None else scaler.scale(loss), module, trainer.optimizers[0])
            harvest(shard)
            snapshot.restore()
