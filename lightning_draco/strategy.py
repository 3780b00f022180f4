"""The Lightning strategy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer
from typing_extensions import override

from lightning_draco.base import DracoBase
from lightning_draco.compat.namespaces import register
from lightning_draco.settings import Settings
from lightning_draco.step import guards


class DracoStrategy(DracoBase):
    """Data-parallel training that gives the same model while some ranks or hosts send wrong values.

    Each shard of the data is computed by ``2 * max_adversaries + 1`` ranks. ``Trainer(strategy="draco")`` stands for
    the defaults, and ``"draco_cyclic"`` for ``code="cyclic"``.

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
        audit_every_n_steps: How often the ranks compare their weights and optimizer state.
        start_method: As for ``DDPStrategy``.
        timeout: How long a rank waits for a silent peer before it ends the job.
        process_group_backend: As for ``DDPStrategy``. Only the sum inside a lane uses it; votes go over gloo.
        cluster_environment: As for ``DDPStrategy``.
    """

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
        audit_every_n_steps: int = 100,
        start_method: Literal["popen", "spawn", "fork", "forkserver"] = "popen",
        timeout: timedelta = timedelta(minutes=30),
        process_group_backend: str | None = None,
        cluster_environment: Any = None,
    ) -> None:
        settings = Settings(max_adversaries, code, topology, vote, aggregator, fault_domain, seed, audit_every_n_steps)
        super().__init__(settings, start_method, timeout, process_group_backend, cluster_environment)

    @override
    def setup(self, trainer: Any) -> None:
        guards.check_module(trainer.lightning_module)
        self._job.settle_seeds(self._restored_seed)
        self._seed = self._job.seeder.seed
        self.accelerator.setup(trainer)
        if trainer.state.fn == "fit" and self._layer_sync:
            self.model = self._layer_sync.apply(trainer.lightning_module)
        self.precision_plugin.convert_module(trainer.lightning_module)
        self.model_to_device()
        self._auditor.settle_initial_weights()
        if trainer.state.fn == "fit":
            self.setup_optimizers(trainer)
            guards.check_training(trainer, self._settings)
        self.setup_precision_plugin()

    @override
    def process_dataloader(self, dataloader: object) -> object:
        return self._job.sharding.wrap(dataloader, training=self._job.is_loading_training_data)

    @override
    def on_train_start(self) -> None:
        self._job.announce()
        self._auditor.audit()

    @override
    def batch_to_device(self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0) -> Any:
        batch = super().batch_to_device(batch, device, dataloader_idx)
        if self._current_job is not None and self._job.streams.end_transfer():
            self._job.training.note_batch(batch)
        return batch

    @override
    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._auditor.sync_buffers()

    @override
    def training_step(self, *args: Any) -> Any:
        return self._job.training.step(super().training_step, *args)

    @override
    def backward(self, closure_loss: Tensor, optimizer: Optimizer | None, *args: Any, **kwargs: Any) -> Tensor:
        module, plugin = self._job.trainer.lightning_module, self.precision_plugin
        loss = plugin.pre_backward(closure_loss, module)
        # A shard whose loss reaches no parameter still takes part in the average.
        backward = partial(plugin.backward, loss, module, optimizer, *args, **kwargs)
        self._job.training.backward(backward if loss.requires_grad else lambda: None)
        return plugin.post_backward(loss, module)

    @override
    @contextmanager
    def block_backward_sync(self) -> Iterator[None]:
        with self._job.training.blocked():
            yield

    @override
    def optimizer_step(self, optimizer: Optimizer, closure: Callable[[], Any], model: Any = None, **kwargs: Any) -> Any:
        step = partial(super().optimizer_step, optimizer, model=model, **kwargs)
        return self._job.training.optimizer_step(step, optimizer, closure)

    @override
    def on_train_end(self) -> None:
        self._auditor.sync_buffers()
        self._auditor.audit()
        self.barrier()  # carries the last testimony to rank 0

    @override
    def on_validation_start(self) -> None:
        self._job.streams.start_evaluation()
        self._auditor.sync_buffers()

    @override
    def on_test_start(self) -> None:
        self._job.streams.start_evaluation()

    @override
    def on_predict_start(self) -> None:
        self._job.streams.start_evaluation()

    @override
    def validation_step(self, *args: Any, **kwargs: Any) -> Any:
        return self._evaluate(super().validation_step, args, kwargs)

    @override
    def test_step(self, *args: Any, **kwargs: Any) -> Any:
        return self._evaluate(super().test_step, args, kwargs)

    @override
    def predict_step(self, *args: Any, **kwargs: Any) -> Any:
        return self._evaluate(super().predict_step, args, kwargs)

    def _evaluate(self, step: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        self._job.streams.start_step(fetches_itself=isinstance(args[0], Iterator))
        output = step(*args, **kwargs)
        self._job.streams.shared("after the step")
        return output


register(
    DracoStrategy,
    {
        "draco": {"description": "DRACO with the repetition code: survives one faulty rank or host"},
        "draco_cyclic": {"description": "DRACO with the cyclic code: survives one faulty rank", "code": "cyclic"},
    },
)
