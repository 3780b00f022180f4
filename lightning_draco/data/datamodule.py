"""A data module whose global batch doesn't depend on the number of shards."""

import copy
import os
from typing import TYPE_CHECKING, Any

from torch.utils.data import BatchSampler, DataLoader

from lightning_draco.compat.namespaces import NAMESPACES, DataModule
from lightning_draco.data.loader import takes_indices
from lightning_draco.data.samplers import GlobalBatchSampler, with_attributes
from lightning_draco.settings import check_integer

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

_FORWARDED_HOOKS = (
    "prepare_data",
    "setup",
    "teardown",
    "val_dataloader",
    "test_dataloader",
    "predict_dataloader",
    "on_before_batch_transfer",
    "transfer_batch_to_device",
    "on_after_batch_transfer",
    "on_exception",
    "state_dict",
    "load_state_dict",
)


class RedundantDataModule(DataModule):
    """Wraps a ``LightningDataModule``, and can hold its global batch fixed.

    The strategy shards any loader by itself, so this is needed only for ``global_batch_size``. Hooks, state and
    attributes are the wrapped module's.

    Args:
        datamodule: The data module to wrap.
        global_batch_size: The number of samples in one training batch over all shards. The same samples then make up
            each batch whatever the number of ranks, ``max_adversaries`` and the code are. The last batch of an epoch
            is filled from the start of the epoch's order, unless the loader has ``drop_last=True``. ``None`` keeps the
            loader's batch size for each shard.
    """

    def __init__(self, datamodule: Any, global_batch_size: int | None = None) -> None:
        if not isinstance(datamodule, tuple(namespace.LightningDataModule for namespace in NAMESPACES)):
            raise TypeError(f"`datamodule` must be a `LightningDataModule`, but is a `{type(datamodule).__name__}`.")
        if global_batch_size is not None:
            check_integer("global_batch_size", global_batch_size, 1)
        # The base's `__init__` is left out: all that it sets is the wrapped module's.
        self.datamodule: Any = datamodule
        self.global_batch_size = global_batch_size
        # Lightning decides from a hook's code whether it was overridden, so it must see the wrapped module's own.
        for name in _FORWARDED_HOOKS + (("train_dataloader",) if global_batch_size is None else ()):
            setattr(self, name, getattr(datamodule, name))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "datamodule" not in vars(self):
            raise AttributeError(name)
        return getattr(self.datamodule, name)

    @property
    def trainer(self) -> Any:
        """The Trainer, which the wrapped module sees too."""
        return self.datamodule.trainer

    @trainer.setter
    def trainer(self, trainer: "Trainer | None") -> None:
        self.datamodule.trainer = trainer

    @property
    def hparams(self) -> Any:
        """The wrapped module's hyperparameters."""
        return self.datamodule.hparams

    @property
    def hparams_initial(self) -> Any:
        """The wrapped module's hyperparameters as first saved."""
        return self.datamodule.hparams_initial

    def train_dataloader(self) -> Any:
        """The wrapped module's training loaders, each cut into global batches."""
        return self._rebatch(self.datamodule.train_dataloader())

    def _rebatch(self, loaders: Any) -> Any:
        if isinstance(loaders, dict):
            return {name: self._rebatch(loader) for name, loader in loaders.items()}
        if type(loaders) in (list, tuple):
            return type(loaders)(map(self._rebatch, loaders))
        if type(loaders).__name__ == "CombinedLoader":
            # Lightning changes it in place, and the wrapped module may hand out the same one again.
            combined = copy.copy(loaders)
            combined.flattened = [self._rebatch(loader) for loader in loaders.flattened]
            return combined
        return self._rebatch_one(loaders)

    def _rebatch_one(self, loader: DataLoader) -> DataLoader:
        if not takes_indices(loader) or type(loader.batch_sampler) is not BatchSampler or not self.global_batch_size:
            raise ValueError(
                "`global_batch_size` needs a `DataLoader` over a map-style dataset, with a `batch_size` and no batch"
                " sampler of its own. For any other, leave it out and size the batch by `trainer.strategy.num_shards`."
            )
        split = (self.trainer.distributed_sampler_kwargs if self.trainer else None) or {"num_replicas": 1, "rank": 0}
        size, num_shards = self.global_batch_size, split["num_replicas"]
        if size % num_shards:
            below = size - size % num_shards
            nearest = f"{below} or {below + num_shards}" if below else str(num_shards)
            raise ValueError(f"`global_batch_size={size}` can't be split between {num_shards} shards. Use {nearest}.")
        source: Any = loader.batch_sampler.sampler
        if isinstance(source, GlobalBatchSampler):
            source = source.dataset
        elif hasattr(source, "num_replicas"):
            raise ValueError("`global_batch_size` splits the data itself. Remove the loader's `DistributedSampler`.")
        sampler = GlobalBatchSampler(
            source,
            size,
            num_replicas=num_shards,
            rank=split["rank"],
            seed=split.get("seed", int(os.environ.get("PL_GLOBAL_SEED", 0))),
            drop_last=loader.batch_sampler.drop_last,
        )
        batch_sampler = BatchSampler(sampler, size // num_shards, loader.batch_sampler.drop_last)
        return with_attributes(loader, sampler=sampler, batch_sampler=batch_sampler, batch_size=size // num_shards)
