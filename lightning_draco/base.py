"""The half of the strategy that is not about a step: joining a Trainer, connecting, collectives and checkpoints."""

import warnings
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from typing_extensions import override

from lightning_draco.compat import launcher
from lightning_draco.compat.decisions import check_whole_world, steering_callbacks, vote_on_resuming
from lightning_draco.compat.namespaces import StrategyBase, bind, unpickle_strategy
from lightning_draco.errors import DracoError
from lightning_draco.exchange import reduction
from lightning_draco.exchange.layout import Layout, lay_out_ranks
from lightning_draco.job import Job
from lightning_draco.probes import Probes
from lightning_draco.settings import Settings, check_choice
from lightning_draco.state import checkpoints, receipts
from lightning_draco.state.auditor import Auditor

T = TypeVar("T")


class DracoBase(launcher.CarriesResults, StrategyBase):
    """Becomes a ``DDPStrategy`` of a Trainer's namespace when that Trainer hands it an accelerator."""

    strategy_name = "draco"
    _binding: tuple[type, str] | None = None
    _launch_failed = False
    _timeout: timedelta

    def __init__(
        self, settings: Settings, start_method: str, timeout: timedelta, backend: str | None, environment: Any
    ) -> None:
        check_choice("start_method", start_method, ("popen", "spawn", "fork", "forkserver"))
        if not isinstance(timeout, timedelta):
            raise TypeError(
                f"`timeout` must be a `datetime.timedelta`, such as `timedelta(minutes=5)`, not {timeout!r}."
            )
        if timeout <= timedelta(0):
            raise ValueError(f"`timeout` must be positive, but is {timeout}.")
        self._settings = settings
        self._ddp_options = {"start_method": start_method, "timeout": timeout, "process_group_backend": backend}
        self._probes = Probes()
        self._current_job: Job | None = None
        self._layout: Layout | None = None
        self._seed = self._restored_seed = settings.seed
        # The Trainer reads these before it hands over the accelerator.
        self._accelerator = self._precision_plugin = self._checkpoint_io = self.parallel_devices = None
        self.cluster_environment = environment

    @property
    def accelerator(self) -> Any:
        """The accelerator, as for any strategy."""
        return self._accelerator

    @accelerator.setter
    def accelerator(self, accelerator: Any) -> None:
        if type(accelerator).__name__ == "MPSAccelerator":
            raise ValueError("DRACO needs several devices, and MPS has one. Pass `Trainer(accelerator='cpu')`.")
        if self._binding is None:
            devices = vars(self).pop("parallel_devices")
            environment = self.cluster_environment
            bind(self, accelerator, parallel_devices=devices, cluster_environment=environment, **self._ddp_options)
        self._accelerator = accelerator

    @property
    def num_shards(self) -> int:
        """Into how many parts the data is split. The global batch is this many times the loader's."""
        return self._known_layout().num_shards

    @property
    def shard_index(self) -> int:
        """Which part this rank trains on. An ``IterableDataset`` splits itself by this, where it would use the rank."""
        if self._layout is None and self._ddp_options["start_method"] != "popen":
            raise DracoError("The ranks haven't started yet. Read `shard_index` in `setup()` or a dataloader hook.")
        return self._known_layout().shard_of(self.global_rank)

    def _known_layout(self) -> Layout:
        if self._layout is not None:
            return self._layout
        if self._binding is None or (self.num_nodes > 1 and self._settings.fault_domain != "rank"):
            raise DracoError(
                "The shards aren't known until the ranks have met. Read `num_shards` and `shard_index` in `setup()` or"
                " a dataloader hook."
            )
        return lay_out_ranks(self.world_size, self._settings.redundancy if self._settings.code == "repetition" else 1)

    @property
    @override
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        seed = None if self._current_job is None else self._job.sampler_seed
        return {"num_replicas": self.num_shards, "rank": self.shard_index} | ({} if seed is None else {"seed": seed})

    @property
    def _job(self) -> Job:
        if self._current_job is None:
            raise DracoError("The ranks aren't connected. Call this from inside `Trainer.fit` or the like.")
        return self._current_job

    @property
    def _auditor(self) -> Auditor:
        return self._job.auditor

    @property
    def _datamodule(self) -> object:
        # In the process that forks or spawns the ranks, the module is attached to no Trainer.
        return None if self._current_job is None else self._job.trainer.datamodule

    @property
    def _is_connected(self) -> bool:
        return self._current_job is not None and torch.distributed.is_initialized()

    @override
    def _configure_launcher(self) -> None:
        self._settings.check_size(self.world_size)
        super()._configure_launcher()
        launcher.extend(self._launcher)

    @override
    def setup_environment(self) -> None:
        try:
            super().setup_environment()
        except torch.distributed.DistError as error:
            raise DracoError(
                f"Rank {self.global_rank} did not meet all {self.world_size} ranks within {self._timeout}. Check that"
                " every node started, that `num_nodes` and `devices` match the launcher's, that all nodes reach"
                " `MASTER_ADDR` at `MASTER_PORT`, and that `GLOO_SOCKET_IFNAME` names the network between them."
                f" The cause: {error}"
            ) from error
        self._probes = Probes()
        self._restored_seed = None
        self._current_job = Job(self.lightning_module.trainer, self._settings, self._probes, self._timeout)  # type: ignore[union-attr]
        self._layout = self._job.layout
        self._job.install()
        vote_on_resuming(self._job.trainer, self._job.checkpoints.choose, self._job.patches)
        self._job.settle_random_state()

    @override
    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if self._is_connected:
            self._job.forum.meet("barrier")

    @override
    def broadcast(self, obj: T, src: int = 0) -> T:
        if not self._is_connected:
            return obj
        if src not in range(self.world_size):
            raise ValueError(f"`src={src!r}` is not one of the ranks 0 to {self.world_size - 1}.")
        result = self._job.values.broadcast(obj, src)
        if isinstance(obj, Tensor) and isinstance(result, Tensor):
            result = result.to(obj.device)
        return cast(T, result)

    @override
    def reduce(self, tensor: Tensor, group: Any = None, reduce_op: Any = "mean") -> Tensor:
        """Reduce ``tensor`` in place over the shards, each counted once."""
        if not isinstance(tensor, Tensor) or not self._is_connected:
            return tensor
        check_whole_world(group, "`group`")
        name = reduction.operation_name(reduce_op)
        tensor.detach().copy_(reduction.combine(name, self._gather_alike(f"reduce ({name})", tensor)))
        return tensor

    @override
    def all_gather(self, tensor: Tensor, group: Any = None, sync_grads: bool = False) -> Tensor:
        """Stack the shards' tensors: the first dimension has ``num_shards`` entries."""
        if not self._is_connected:
            return tensor
        check_whole_world(group, "`group`")
        if sync_grads and tensor.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                "`all_gather(sync_grads=True)` would carry gradients around the code. Gather without it, and put this"
                " shard's own tensor back at `trainer.strategy.shard_index`."
            )
        return torch.stack(self._gather_alike("all_gather", tensor)).to(tensor.device)

    @override
    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        if not self._is_connected:
            return bool(decision)
        decisions = [vote is True for vote in self._job.values.gather("decision", bool(decision))]
        return False not in decisions if all else True in decisions

    def _gather_alike(self, label: str, tensor: Tensor) -> list[Tensor]:
        parts = self._job.values.gather(label, tensor.detach().as_subclass(Tensor))
        if any(not isinstance(part, Tensor) or part.shape != tensor.shape for part in parts):
            shapes = [tuple(getattr(part, "shape", ())) for part in parts]
            raise self._job.forum.fail(
                DracoError(f"The shards passed the shapes {shapes} to {label}. Pad them to one.")
            )
        return parts

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        def write(voted: dict[str, Any]) -> None:
            save = partial(self.checkpoint_io.save_checkpoint, voted, storage_options=storage_options)
            # Another plugin may write later, or a folder, and answers for its own files.
            if type(self.checkpoint_io).__name__ == "TorchCheckpointIO":
                checkpoints.write_whole(save, str(filepath))
            else:
                save(filepath)

        if self._is_connected:
            trainer = self._job.trainer
            self._auditor.sync_buffers()
            self._auditor.audit()
            # A fault that this audit found belongs in the counts that the checkpoint keeps.
            for callback in trainer.callbacks if "callbacks" in checkpoint else ():
                if hasattr(callback, "_export_results"):
                    checkpoint["callbacks"][callback.state_key] = callback.state_dict()
            checkpoints.stamp(checkpoint, self._seed, self._datamodule, steering_callbacks(trainer))
            self._job.checkpoints.save(checkpoint, str(filepath), write)
        elif self._launch_failed:
            # A file from here would be at step 0, and could replace the one that the ranks saved as they stopped.
            warnings.warn(f"{filepath} wasn't saved: the ranks stopped early, and they held the state.", stacklevel=2)
        elif self.is_global_zero:
            checkpoints.stamp(checkpoint, self._seed, self._datamodule, ())
            write(checkpoint)
            receipts.remove_receipts(str(filepath))

    @override
    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> dict[str, Any]:
        # Another rank wrote the file, so it is unpickled freely only if the user says so.
        read = partial(super().load_checkpoint, checkpoint_path, weights_only=weights_only is not False)
        checkpoint = self._job.checkpoints.load(read, str(checkpoint_path)) if self._is_connected else read()
        self._restored_seed = checkpoints.read_stamp(checkpoint, self._datamodule)
        return checkpoint

    @override
    def remove_checkpoint(self, filepath: Any) -> None:
        super().remove_checkpoint(filepath)
        if self.local_rank == 0:
            receipts.remove_receipts(str(filepath))

    @override
    def on_exception(self, exception: BaseException) -> None:
        if self._is_connected and not isinstance(exception, SystemExit):
            self._job.channel.close(exception)

    @override
    def teardown(self) -> None:
        # The job stays, for `trainer.save_checkpoint` and the like after the run.
        if self._current_job is not None:
            self._job.patches.undo()
        super().teardown()

    @override
    def _export_results(self) -> int | None:
        return self._seed

    @override
    def _import_results(self, results: int | None) -> None:
        self._seed = results

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self._binding is None:
            return super().__reduce_ex__(protocol)
        return unpickle_strategy, self._binding, self.__getstate__() | {"_current_job": None, "_probes": Probes()}
