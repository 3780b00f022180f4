"""The Lightning strategy."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast

import torch
from torch import Tensor
from torch.optim import Optimizer
from typing_extensions import override

from lightning_draco.compat import fsdp, internals, launch_checks, launcher, loggers, zero
from lightning_draco.compat.keywords import read_keywords, takes_ddp_keywords
from lightning_draco.compat.namespaces import register
from lightning_draco.compat.wrapper import ModelWrapper
from lightning_draco.connection import meeting
from lightning_draco.connection.arrival import NOT_FOUND, job_file, look_for_job, reminding
from lightning_draco.errors import DracoError
from lightning_draco.protocol.attendance import Attendance
from lightning_draco.reducers import nccl
from lightning_draco.runtime import Runtime, build_runtime
from lightning_draco.settings import CHECK_EVERY_N_STEPS, HEARTBEAT_TIMEOUT, Settings, check_choice, check_duration
from lightning_draco.state import formats, receipts
from lightning_draco.state.checkpoints import save_unvoted
from lightning_draco.state.files import CheckpointFile
from lightning_draco.state.folders import CheckpointFolder
from lightning_draco.step import determinism, guards, meta, sharded
from lightning_draco.step.announcement import announce
from lightning_draco.views.numbered import NumberedStrategy

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

T = TypeVar("T")

_TIMEOUT = timedelta(minutes=30)


class DracoStrategy(launcher.CarriesResults, NumberedStrategy):
    """Data-parallel training that gives the same model while some ranks or hosts send wrong values.

    Each shard of the data is computed by ``2 * max_adversaries + 1`` ranks. ``Trainer(strategy="draco")`` stands for
    the defaults, ``"draco_ddp"`` for ``view="ddp"``, ``"draco_spot"`` for ``replicas=1``, ``"draco_cyclic"`` for
    ``code="cyclic"``, and ``"draco_notebook"`` for ``start_method="fork"``.

    Args:
        max_adversaries: How many ranks or hosts may be faulty at once. ``0`` is plain data-parallel training.
        code: ``"repetition"`` is exact to the bit, and divides the global batch by the redundancy. ``"cyclic"`` is
            right to rounding, and multiplies each rank's work instead. ``"none"`` is for the baselines.
        topology: ``"peer"`` trusts no machine, and carries the repetition code with the exact vote and the mean.
            ``"server"`` trusts rank 0, and carries everything. ``"auto"`` takes the first that applies.
        vote: ``"median"`` is for hardware whose honest results differ in the last bits.
        aggregator: How the shards' gradients are combined: ``"mean"``, ``"geometric_median"``, ``"median"``,
            ``"trimmed_mean"``, ``"krum"``, or a function from ``Tensor[n, d]`` to ``Tensor[d]``.
        fault_domain: What ``max_adversaries`` counts. ``"auto"`` is ``"host"`` where the hosts and the code allow it.
        seed: The seed of augmentation and dropout. ``None`` takes a resumed checkpoint's, or ``torch.initial_seed()``.
        view: What the script sees. With ``"processes"``, ``world_size``, ``global_rank`` and ``torch.distributed``
            count every process. With ``"ddp"`` they count the shards, raw collectives are voted, and the model can
            be sharded with FSDP2 or ZeRO.
        replicas: How many ranks compute each shard. ``None`` is ``2 * max_adversaries + 1``. With fewer, down to
            ``max_adversaries + 1``, other ranks compute a disputed gradient again. ``1`` is for spot checks, which
            find faulty hardware at about DDP's price, and promise nothing against malice.
        check_every_n_steps: With ``replicas=1``, how often each shard is computed again on another host.
        audit_every_n_steps: How often all ranks compare all their training state, and heal what differs.
        strict_resume: Whether to refuse a checkpoint that contradicts its receipts. By default that is a warning.
        save_distributed_checkpoint: Whether a checkpoint is a folder with each shard's slices, for a model that no
            rank can hold. By default it is one plain file.
        start_method: As for ``DDPStrategy``.
        timeout: How long a rank that is alive but late is waited for. ``None`` is the default.
        heartbeat_timeout: After how long a rank that is frozen or cut off counts as lost.
        process_group_backend: As for ``DDPStrategy``. Only the sum inside a lane uses it.
        cluster_environment: As for ``DDPStrategy``.
        ddp_keywords: Any other keyword of ``DDPStrategy``. ``bucket_cap_mb`` is honoured, the others that only tune
            DDP's reducer change nothing, and those that would go past the vote, such as ``ddp_comm_hook``, are refused.
    """

    strategy_name = "draco"
    _launch_failed = False
    _timeout: timedelta

    @takes_ddp_keywords
    def __init__(
        self,
        max_adversaries: int = 1,
        code: Literal["repetition", "cyclic", "none"] = "repetition",
        topology: Literal["auto", "peer", "server"] = "auto",
        vote: Literal["exact", "median"] = "exact",
        aggregator: str | Callable[[Tensor], Tensor] = "mean",
        fault_domain: Literal["auto", "rank", "host"] = "auto",
        seed: int | None = None,
        *,
        view: Literal["processes", "ddp"] = "processes",
        replicas: int | None = None,
        check_every_n_steps: int = CHECK_EVERY_N_STEPS,
        audit_every_n_steps: int = 100,
        strict_resume: bool = False,
        save_distributed_checkpoint: bool = False,
        start_method: Literal["popen", "spawn", "fork", "forkserver"] = "popen",
        timeout: timedelta | None = _TIMEOUT,
        heartbeat_timeout: timedelta = HEARTBEAT_TIMEOUT,
        process_group_backend: str | None = None,
        cluster_environment: Any = None,
        **ddp_keywords: Any,
    ) -> None:
        ddp = read_keywords(ddp_keywords, DracoStrategy.__init__)
        settings = Settings(
            *(max_adversaries, code, topology, vote, aggregator, fault_domain, seed),
            view=view,
            replicas=replicas,
            check_every_n_steps=check_every_n_steps,
            audit_every_n_steps=audit_every_n_steps,
            strict_resume=strict_resume,
            save_distributed_checkpoint=save_distributed_checkpoint,
            heartbeat_timeout=heartbeat_timeout,
            broadcast_buffers=ddp.syncs_buffers,
            broadcast_initial_buffers=ddp.syncs_initial_buffers,
            bucket_bytes=ddp.bucket_bytes,
        )
        timeout = _TIMEOUT if timeout is None else timeout
        check_choice("start_method", start_method, ("popen", "spawn", "fork", "forkserver"))
        check_duration("timeout", timeout)
        options = {"start_method": start_method, "timeout": timeout, "process_group_backend": process_group_backend}
        super().__init__(settings, cluster_environment, **ddp.parts, **options)
        self._current_runtime: Runtime | None = None
        self._seed = self._restored_seed = seed

    @property
    @override
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        seed = None if self._current_runtime is None else self._runtime.seeds.of_samplers
        return {"num_replicas": self.num_shards, "rank": self.shard_index} | ({} if seed is None else {"seed": seed})

    @property
    @override
    def is_global_zero(self) -> bool:
        attendance = self._attendance if self._stands_in_for is None else None
        return attendance.is_lead if attendance is not None and attendance.is_broken else self.process_rank == 0

    # Setting up

    @override
    def set_world_ranks(self) -> None:
        super().set_world_ranks()
        if (attendance := self._attendance) is not None and attendance.is_broken:
            loggers.count_as(attendance.rank, is_lead=attendance.is_lead)

    @override
    def _configure_launcher(self) -> None:
        with self._counting_processes():
            launch_checks.check_slurm_tasks(self)
        self._settings.check_size(self._num_ranks)
        super()._configure_launcher()
        launch_checks.check_notebook(self)
        launcher.extend(self._launcher)
        determinism.configure_cublas(self._settings, self.parallel_devices or ())

    @override
    def setup_environment(self) -> None:
        had_group, earlier = torch.distributed.is_initialized(), self._attendance
        if may_join := self._settings.survives_losses and not (had_group or meeting.has_ever_met()):
            self._join_if_running()
        try:
            with (
                reminding(self.process_rank) if may_join else nullcontext(),
                self._counting_processes(),
                nccl.making_groups(nccl.OF_THE_WORLD if self._settings.survives_losses else {}),
            ):
                super().setup_environment()
        except RuntimeError as error:
            if not isinstance(error, torch.distributed.DistError) and "gloo" not in str(error).lower():
                raise
            raise DracoError(
                f"Rank {self.process_rank} did not meet all {self._num_ranks} ranks within {self._timeout}. Check that"
                " every node started, that `num_nodes` and `devices` match the launcher's, that all nodes reach"
                " `MASTER_ADDR` at `MASTER_PORT`, and that `GLOO_SOCKET_IFNAME` names the network between them."
                f"{f' {NOT_FOUND}' * may_join} The cause: {error}"
            ) from error
        if had_group and not meeting.has_met():
            self._notices.note_own_group()
        self._current_runtime = self._restored_seed = None
        self._current_runtime = build_runtime(
            self._trainer, self._settings, self._notices, self.node_rank, self._timeout, self._standing_in
        )
        if earlier is not None and earlier.is_broken:
            loggers.count_as(self.process_rank, is_lead=self.is_global_zero)
        self._note_meeting(self._runtime.layout, self._runtime.roster.rank)
        self._runtime.seeds.settle_random_state()

    def _join_if_running(self) -> None:
        self.set_world_ranks()
        file, rank = job_file(self._trainer), self.process_rank
        if arrival := look_for_job(file, self._settings, rank, self.num_nodes, self.num_processes):
            meeting.arrive(arrival, rank, self._get_process_group_backend())

    @override
    @contextmanager
    def tensor_init_context(self, empty_init: bool | None = None) -> Iterator[None]:
        may_shard = self._settings.obstacle_to_sharding is None
        if empty_init and may_shard and fsdp.program_may_shard():
            with meta.building(), self.precision_plugin.tensor_init_context():
                yield
        else:
            # A sharding class may yet be imported, whose untouched memory would pass for first weights.
            with super().tensor_init_context(empty_init and not may_shard):
                yield

    @override
    def setup(self, trainer: "Trainer") -> None:
        guards.check_module(trainer.lightning_module)
        self._runtime.sharded.take_model()
        meta.check_materialized(trainer.lightning_module)
        self._seed = self._runtime.seeds.settle_seed(self._restored_seed)
        self.accelerator.setup(trainer)
        if trainer.state.fn == "fit" and self._layer_sync:
            self.model = self._layer_sync.apply(trainer.lightning_module)
        self._runtime.view.give_lane_to_batch_norms(trainer.lightning_module, self._runtime.patches)
        self.precision_plugin.convert_module(trainer.lightning_module)
        self.model_to_device()
        self._runtime.auditor.settle_initial_weights()
        self._runtime.generators.settle_module(trainer.lightning_module, self._datamodule)
        if trainer.state.fn == "fit":
            self.model = cast(torch.nn.Module, ModelWrapper(trainer.lightning_module, self.block_backward_sync))
            self.setup_optimizers(trainer)
            internals.move_optimizer_states(trainer)
            self._runtime.sharded.take_optimizers()
            guards.check_training(trainer, self._settings)
        self.setup_precision_plugin()
        self._runtime.auditor.start()
        if self._runtime.attendant is not None:
            self._runtime.attendant.start_run()

    @override
    def process_dataloader(self, dataloader: object) -> object:
        return self._runtime.sharding.wrap(dataloader)

    # Training, in the order of a step

    @override
    def on_train_start(self) -> None:
        announce(self._trainer, self._settings, self._runtime.layout, self._runtime.fault_domain)
        self._runtime.auditor.audit(is_start=True)
        self._runtime.inputs.start()

    @override
    def batch_to_device(self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0) -> Any:
        batch = super().batch_to_device(batch, device, dataloader_idx)
        if self._current_runtime is not None and self._runtime.streams.end_transfer():
            self._runtime.training.note_batch(batch)
            if self._runtime.attendant is not None:
                self._runtime.attendant.see_batch(batch)
        return batch

    @override
    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._runtime.auditor.sync_buffers()
        self._runtime.sharded.check_gathered(batch_idx)

    @override
    def training_step(self, *args: Any) -> Any:
        with self._runtime.view.watch.step():
            return self._runtime.training.step(super().training_step, *args)

    @override
    def backward(self, closure_loss: Tensor, optimizer: Optimizer | None, *args: Any, **kwargs: Any) -> Tensor:
        module, plugin = self._trainer.lightning_module, self.precision_plugin
        loss = plugin.pre_backward(closure_loss, module)
        # A shard whose loss reaches no parameter still takes part in the average.
        backward = partial(plugin.backward, loss, module, optimizer, *args, **kwargs)
        self._runtime.training.backward(backward if loss.requires_grad else lambda: None)
        return plugin.post_backward(loss, module)

    @override
    @contextmanager
    def block_backward_sync(self) -> Iterator[None]:
        with self._runtime.training.blocked():
            yield

    @override
    def optimizer_step(self, optimizer: Optimizer, closure: Callable[[], Any], model: Any = None, **kwargs: Any) -> Any:
        step = partial(super().optimizer_step, optimizer, model=model, **kwargs)
        return self._runtime.training.optimizer_step(step, optimizer, closure)

    @override
    def on_train_end(self) -> None:
        self._runtime.auditor.audit_everything()

    # Evaluation

    @override
    def on_validation_start(self) -> None:
        self._runtime.streams.start_evaluation()
        self._runtime.auditor.start_validation()

    @override
    def on_test_start(self) -> None:
        self._runtime.streams.start_evaluation()

    @override
    def on_predict_start(self) -> None:
        self._runtime.streams.start_evaluation()

    @override
    def validation_step(self, *args: Any, **kwargs: Any) -> Any:
        output = self._evaluate(super().validation_step, *args, **kwargs)
        self._runtime.auditor.check()
        return output

    @override
    def test_step(self, *args: Any, **kwargs: Any) -> Any:
        output = self._evaluate(super().test_step, *args, **kwargs)
        self._runtime.auditor.check()
        return output

    @override
    def predict_step(self, *args: Any, **kwargs: Any) -> Any:
        return self._evaluate(super().predict_step, *args, **kwargs)

    def _evaluate(self, step: Callable[..., T], *args: Any, **kwargs: Any) -> T:
        output = self._runtime.streams.evaluate(step, *args, **kwargs)
        self._runtime.sharded.end_evaluation_step()
        return output

    @override
    def on_validation_end(self) -> None:
        if self._trainer.state.fn != "fit":
            self._runtime.values.flush_testimony()

    @override
    def on_test_end(self) -> None:
        self._runtime.values.flush_testimony()

    @override
    def on_predict_end(self) -> None:
        self._runtime.values.flush_testimony()

    # Collectives

    @override
    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if self._is_connected:
            self._runtime.view.syncing.barrier()

    @override
    def broadcast(self, obj: T, src: int = 0) -> T:
        return cast(T, self._runtime.view.syncing.broadcast(obj, src)) if self._is_connected else obj

    @override
    def reduce(self, tensor: Tensor, group: Any = None, reduce_op: Any = "mean") -> Tensor:
        """Reduce ``tensor`` in place over the shards, each counted once."""
        if isinstance(tensor, Tensor) and self._is_connected:
            self._runtime.view.syncing.reduce(tensor, group, reduce_op)
        return tensor

    @override
    def all_gather(self, tensor: Tensor, group: Any = None, sync_grads: bool = False) -> Tensor:
        """Stack the shards' tensors: the first dimension has ``num_shards`` entries."""
        return self._runtime.view.syncing.all_gather(tensor, group, sync_grads) if self._is_connected else tensor

    @override
    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        return self._runtime.view.syncing.decide(bool(decision), all) if self._is_connected else bool(decision)

    # Checkpoints

    @override
    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        if self._is_connected and (part := zero.own_part(optimizer)) is not None:
            return self._runtime.saver.state_of_zero(optimizer, part)
        return super().optimizer_state(optimizer)

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        file = CheckpointFile(self.checkpoint_io, filepath, storage_options)
        if self._is_connected:
            if self._settings.save_distributed_checkpoint:
                file = CheckpointFolder(self.checkpoint_io, filepath)
            self._runtime.checkpoints.save(checkpoint, file, self._seed)
        elif self._launch_failed:
            # A file from here would be at step 0, and could replace the one that the ranks saved as they stopped.
            warnings.warn(f"{filepath} wasn't saved: the ranks stopped early, and they held the state.", stacklevel=2)
        elif self.is_global_zero:
            save_unvoted(checkpoint, file, self._seed, self._datamodule)

    @override
    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> dict[str, Any]:
        # Another rank wrote the file, so it is unpickled freely only if the user says so.
        read = partial(super().load_checkpoint, weights_only=weights_only is not False)
        checkpoint = (
            self._runtime.checkpoints.load(read, checkpoint_path) if self._is_connected else read(checkpoint_path)
        )
        self._restored_seed = formats.read_stamp(checkpoint, self._datamodule)
        if not self._is_connected:
            return checkpoint
        self._runtime.sharded.take_model()
        return self._runtime.loader.open(checkpoint, str(checkpoint_path))

    @override
    def load_model_state_dict(self, checkpoint: Mapping[str, Any], strict: bool = True) -> None:
        state = checkpoint["state_dict"]
        if self._is_connected:
            state = self._runtime.loader.for_module(state, self._trainer.lightning_module)
        super().load_model_state_dict({**checkpoint, "state_dict": state}, strict)

    @override
    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        states = checkpoint["optimizer_states"]
        if self._is_connected:
            states = list(map(self._runtime.loader.for_optimizer, states, self.optimizers))
        super().load_optimizer_state_dict({**checkpoint, "optimizer_states": states})
        for optimizer in self.optimizers:
            zero.drop_copy_of_state(optimizer)

    @override
    def remove_checkpoint(self, filepath: Any) -> None:
        if self._is_connected:
            remove = partial(self.checkpoint_io.remove_checkpoint, filepath)
            self._runtime.checkpoints.remove(str(filepath), remove, has_receipts=self.local_rank == 0)
        elif self.is_global_zero:
            super().remove_checkpoint(filepath)
            receipts.remove_receipts(str(filepath))

    # Ending

    @override
    def on_exception(self, exception: BaseException) -> None:
        self._notices.explain(exception)
        determinism.explain(exception, self._settings)
        sharded.explain(exception)
        if not self._is_connected:
            return
        # In a fit, all ranks act on SIGTERM together. Elsewhere one does, which mustn't pass for a crash.
        is_terminated = self._trainer.received_sigterm and self._trainer.state.fn != "fit"
        if is_terminated or not isinstance(exception, SystemExit):
            self._runtime.presence.stop(exception)

    @override
    def teardown(self) -> None:
        # The runtime stays, for `trainer.save_checkpoint` and the like after the run.
        if self._current_runtime is not None:
            self._runtime.patches.undo()
            self._runtime.sharded.reset()
            self._runtime.reporter.sum_up()
        self.model = self.lightning_module
        with fsdp.leaving_slices_in_place(self):
            super().teardown()

    @override
    def _export_results(self) -> int | None:
        return self._seed

    @override
    def _import_results(self, results: int | None) -> None:
        self._seed = results

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self)) if self._binding is None else super().__getstate__()
        return state | {"_current_runtime": None}

    @property
    def _runtime(self) -> Runtime:
        if self._current_runtime is None:
            raise DracoError("The ranks aren't connected. Call this from inside `Trainer.fit` or the like.")
        return self._current_runtime

    @property
    def _attendance(self) -> Attendance | None:
        return meeting.present_attendance()

    @property
    def _is_connected(self) -> bool:
        return self._current_runtime is not None and torch.distributed.is_initialized()

    @property
    def _datamodule(self) -> object:
        # In the process that forks or spawns the ranks, the module is attached to no Trainer.
        return None if self._current_runtime is None else internals.datamodule_of(self._trainer)


register(
    DracoStrategy,
    {
        "draco": {"description": "DRACO with the repetition code: survives one faulty rank or host"},
        "draco_ddp": {"description": "DRACO for scripts that count ranks or call collectives", "view": "ddp"},
        "draco_spot": {"description": "DDP with spot checks: finds faulty hardware", "replicas": 1},
        "draco_cyclic": {"description": "DRACO with the cyclic code: survives one faulty rank", "code": "cyclic"},
        "draco_notebook": {"description": "DRACO with forked ranks, for notebooks", "start_method": "fork"},
    },
)
