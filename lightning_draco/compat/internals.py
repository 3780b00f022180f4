"""Private parts of Lightning that we read or call."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from lightning_draco.compat.namespaces import lookup

if TYPE_CHECKING:
    from pytorch_lightning import Callback, Trainer


# Lightning's connectors set the next three on the Trainer from outside, so type checkers don't know them.
def datamodule_of(trainer: "Trainer") -> object:
    """The Trainer's data module, or ``None``."""
    return vars(trainer)["datamodule"]


def callbacks_of(trainer: "Trainer") -> "list[Callback]":
    """The Trainer's callbacks."""
    return vars(trainer)["callbacks"]


def reload_interval(trainer: "Trainer") -> int:
    """Every how many epochs the loaders are asked for anew, or 0."""
    return vars(trainer)["reload_dataloaders_every_n_epochs"]


def _fetcher(trainer: "Trainer") -> Any:
    return trainer.fit_loop._data_fetcher


def length_of(trainer: "Trainer", loader: object) -> int | None:
    """A loader's length, or ``None``."""
    return lookup(trainer, "utilities.data:sized_len")(loader)


def seed_workers_by(trainer: "Trainer", loader: object, shard: int) -> None:
    """Honour ``seed_everything(workers=True)`` by shard, before Lightning does so by rank."""
    lookup(trainer, "trainer.connectors.data_connector:_auto_add_worker_init_fn")(loader, shard)


def training_loaders(trainer: "Trainer") -> Any:
    """The ``CombinedLoader`` that training draws from."""
    return trainer.fit_loop._combined_loader


def cycles(combined: Any) -> bool:
    """Whether a ``CombinedLoader`` starts its shorter loaders over."""
    return combined._mode == "max_size_cycle"


def combine(trainer: "Trainer", batches: list[Any]) -> Any:
    """Give one batch from each training loader the structure that the loaders came in."""
    return lookup(trainer, "utilities.combined_loader:tree_unflatten")(batches, training_loaders(trainer)._spec)


def restart_fetching(trainer: "Trainer") -> None:
    """Start the training loaders over, and drop what was fetched ahead."""
    iter(_fetcher(trainer))


def last_fetched(trainer: "Trainer") -> Any:
    """The batch that a ``dataloader_iter`` step fetched last."""
    return _fetcher(trainer)._batch


def batches_begun(trainer: "Trainer") -> int:
    """How many batches of this epoch have reached ``on_train_batch_start``."""
    return trainer.fit_loop.epoch_loop.batch_progress.current.ready


def transfer_batch(trainer: "Trainer", batch: Any) -> Any:
    """Take a fetched training batch through the hooks that Lightning would."""
    plugin, module = trainer.precision_plugin, trainer.lightning_module
    batch = type(plugin).convert_input(plugin, batch)
    batch = module._on_before_batch_transfer(batch, dataloader_idx=0)
    return module._apply_batch_transfer_handler(batch, device=trainer.strategy.root_device, dataloader_idx=0)


def has_transfer_hooks(trainer: "Trainer") -> bool:
    """Whether the module or the data module changes what happens to a batch on its way to the device."""
    is_overridden = lookup(trainer, "utilities.model_helpers:is_overridden")
    hooks = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
    return any(
        is_overridden(hook, owner) for hook in hooks for owner in (trainer.lightning_module, datamodule_of(trainer))
    )


def move_optimizer_states(trainer: "Trainer") -> None:
    """Bring what the optimizers already hold to the device. Lightning's teardown takes it back to the CPU."""
    strategy = trainer.strategy
    lookup(trainer, "strategies.ddp:_optimizers_to_device")(strategy.optimizers, strategy.root_device)


def loss_of(trainer: "Trainer", output: Any) -> Tensor | None:
    """The loss that Lightning would call ``backward`` on, for what ``training_step`` returned."""
    result = lookup(trainer, "loops.optimization.automatic:ClosureResult")
    return result.from_training_step_output(output, trainer.accumulate_grad_batches).closure_loss


def takes_iterator(trainer: "Trainer") -> bool:
    """Whether ``training_step`` fetches its own batches."""
    has_parameter = lookup(trainer, "utilities.signature_utils:is_param_in_hook_signature")
    return has_parameter(trainer.lightning_module.training_step, "dataloader_iter", explicit=True)
