"""Private parts of Lightning and torch that we read or call."""

from collections.abc import Callable
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.autograd import Variable

from lightning_draco.compat.namespaces import lookup


def length_of(trainer: Any, loader: object) -> int | None:
    """A loader's length, or ``None``."""
    return lookup(trainer, "utilities.data:sized_len")(loader)


def seed_workers_by(trainer: Any, loader: object, shard: int) -> None:
    """Honour ``seed_everything(workers=True)`` by shard, before Lightning does so by rank."""
    lookup(trainer, "trainer.connectors.data_connector:_auto_add_worker_init_fn")(loader, shard)


def training_loaders(trainer: Any) -> Any:
    """The ``CombinedLoader`` that training draws from."""
    return trainer.fit_loop._combined_loader


def cycles(combined: Any) -> bool:
    """Whether a ``CombinedLoader`` starts its shorter loaders over."""
    return combined._mode == "max_size_cycle"


def combine(trainer: Any, batches: list[Any]) -> Any:
    """Give one batch from each training loader the structure that the loaders came in."""
    return lookup(trainer, "utilities.combined_loader:tree_unflatten")(batches, training_loaders(trainer)._spec)


def restart_fetching(trainer: Any) -> None:
    """Start the training loaders over, and drop what was fetched ahead."""
    iter(trainer.fit_loop._data_fetcher)


def last_fetched(trainer: Any) -> Any:
    """The batch that a ``dataloader_iter`` step fetched last."""
    return trainer.fit_loop._data_fetcher._batch


def batches_begun(trainer: Any) -> int:
    """How many batches of this epoch have reached ``on_train_batch_start``."""
    return trainer.fit_loop.epoch_loop.batch_progress.current.ready


def transfer_batch(trainer: Any, batch: Any) -> Any:
    """Take a fetched training batch through the hooks that Lightning would."""
    plugin, module = trainer.precision_plugin, trainer.lightning_module
    batch = type(plugin).convert_input(plugin, batch)
    batch = module._on_before_batch_transfer(batch, dataloader_idx=0)
    return module._apply_batch_transfer_handler(batch, device=trainer.strategy.root_device, dataloader_idx=0)


def has_transfer_hooks(trainer: Any) -> bool:
    """Whether the module or the data module changes what happens to a batch on its way to the device."""
    is_overridden = lookup(trainer, "utilities.model_helpers:is_overridden")
    hooks = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
    return any(is_overridden(hook, owner) for hook in hooks for owner in (trainer.lightning_module, trainer.datamodule))


def loss_of(trainer: Any, output: Any) -> Tensor | None:
    """The loss that Lightning would call ``backward`` on, for what ``training_step`` returned."""
    result = lookup(trainer, "loops.optimization.automatic:ClosureResult")
    return result.from_training_step_output(output, trainer.accumulate_grad_batches).closure_loss


def takes_iterator(trainer: Any) -> bool:
    """Whether ``training_step`` fetches its own batches."""
    has_parameter = lookup(trainer, "utilities.signature_utils:is_param_in_hook_signature")
    return has_parameter(trainer.lightning_module.training_step, "dataloader_iter", explicit=True)


def version_of(tensor: Tensor) -> int:
    """How often a tensor was changed in place."""
    return 0 if tensor.is_inference() else tensor._version


def count_collectives() -> int:
    """How many operations have run on the default process group."""
    return dist.group.WORLD._get_sequence_number_for_group()  # type: ignore[union-attr]


def after_backward(callback: Callable[[], None]) -> None:
    """From inside a backward pass, have ``callback`` run when that pass ends."""
    Variable._execution_engine.queue_callback(callback)
