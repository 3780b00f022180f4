"""One training step: its passes, its backward, the average of its gradients, and the optimizer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from lightning_draco.compat import internals
from lightning_draco.data.seeding import Seeder
from lightning_draco.data.sharding import Sharding
from lightning_draco.errors import DracoError
from lightning_draco.exchange.peer import PeerTopology
from lightning_draco.exchange.server import ServerTopology
from lightning_draco.exchange.values import Values
from lightning_draco.exchange.vote import NoQuorumError, Voter
from lightning_draco.settings import Settings
from lightning_draco.step.diagnosis import diagnose, diagnose_cyclic
from lightning_draco.step.manual import RawBackwardWatcher, gradients_are_shared
from lightning_draco.step.passes import RedundantPasses
from lightning_draco.step.stream import Streams


class Training:
    """Runs around Lightning's own ``training_step``, ``backward`` and ``optimizer_step``."""

    def __init__(
        self,
        trainer: Any,
        settings: Settings,
        voter: Voter,
        values: Values,
        topology: PeerTopology | ServerTopology,
        *,
        seeder: Seeder,
        sharding: Sharding,
        streams: Streams,
    ) -> None:
        self.watcher = RawBackwardWatcher(self.average)
        self._trainer = trainer
        self._settings = settings
        self._forum = voter.forum
        self._values = values
        self._topology = topology
        self._seeder = seeder
        self._sharding = sharding
        self._streams = streams
        self._batch: Any = None
        self._is_blocked = False
        self._passes: RedundantPasses | None = None
        if isinstance(topology, ServerTopology) and len(topology.shards) > 1:
            self._passes = RedundantPasses(trainer, topology, streams.own)

    def start_epoch(self) -> None:
        """Drop what an epoch that ended early had accumulated, as Lightning does for the own shard."""
        if self._passes is not None:
            self._passes.reset()

    def note_batch(self, batch: Any) -> None:
        """The transfer hooks are done with a batch, and no other hook has seen it yet."""
        if self._passes is not None and self._trainer.training:
            self._passes.note_batch(batch)

    def step(self, training_step: Callable[..., Any], batch: Any, *args: Any) -> Any:
        """Run ``training_step`` for every shard of this rank, and return its own shard's result."""
        is_manual = not self._trainer.lightning_module.automatic_optimization
        self._batch = batch
        with self._no_raw_collectives():
            if self._passes is not None:
                self._passes.check_batch(batch)
                self._run_other_shards(self._passes, lambda other: training_step(other, *args))
            if is_manual:
                self.watcher.watch(self._parameters())
            self._streams.start_step(fetches_itself=isinstance(batch, Iterator))
            with self._watching(is_manual):
                output = training_step(batch, *args)
        if is_manual:
            self._streams.shared("after the step")
        return output

    def backward(self, backward: Callable[[], None]) -> None:
        """Run Lightning's backward pass, and average the gradients."""
        passes = self._passes
        checked = passes.own_backward(self._parameters(), accumulates=self._is_blocked) if passes else nullcontext()
        with checked, self._watching(False):
            backward()
        self.average()
        if self._trainer.lightning_module.automatic_optimization:
            self._streams.shared("after the step")

    def optimizer_step(self, step: Callable[[Callable[[], Any]], Any], optimizer: Optimizer, closure: Any) -> Any:
        """Run ``step(closure)`` so that the optimizer sees the same on all ranks."""
        is_manual = not self._trainer.lightning_module.automatic_optimization
        searches = isinstance(getattr(optimizer, "optimizer", optimizer), torch.optim.LBFGS)
        number = self._trainer.global_step

        def shared_closure() -> Any:
            if is_manual and searches:
                self._streams.own(f"closure {number}")
            loss = closure()
            if is_manual:
                if not gradients_are_shared(self._forum, optimizer):
                    self._average()
                self._streams.shared(f"optimizer {number}")
            if searches and loss is not None:
                # The line search must take the same turns on all ranks.
                losses = self._values.gather("closure loss", torch.as_tensor(loss).detach())
                return torch.stack(losses).mean(dim=0).to(self._trainer.strategy.root_device)
            return loss

        result = step(shared_closure)
        if is_manual:
            self._streams.own(f"step after optimizer {number}")
        return result

    @contextmanager
    def blocked(self) -> Iterator[None]:
        """Let gradients accumulate locally."""
        before, self._is_blocked = self._is_blocked, True
        try:
            yield
        finally:
            self._is_blocked = before

    def average(self) -> None:
        """Replace every gradient with its mean over shards, unless gradients are accumulating."""
        if not self._is_blocked:
            self._average()

    def release(self) -> None:
        """Give back the hooks and the memory."""
        self.watcher.remove()
        self._topology.release()
        self._batch = self._passes = None

    def _average(self) -> None:
        parameters = self._parameters()
        try:
            with self._passes.averaging(parameters, self._values.gather) if self._passes else nullcontext():
                self._topology.average(parameters, self._trainer.global_step)
        except NoQuorumError as error:
            raise self._forum.fail(DracoError(f"{error} {self._diagnose()}".strip())) from error.__cause__

    def _diagnose(self) -> str:
        module = self._trainer.lightning_module
        if self._passes is not None:
            return diagnose_cyclic(self._forum, self._sharding.fetched_batches(), module)
        batch = internals.last_fetched(self._trainer) if isinstance(self._batch, Iterator) else self._batch
        return diagnose(self._forum, batch, self._seeder.get_state(), module)

    def _parameters(self) -> list[Tensor]:
        """Listed anew each time, since a callback may have frozen or unfrozen some."""
        optimized = (p for optimizer in self._trainer.optimizers for g in optimizer.param_groups for p in g["params"])
        unique = {id(p): p for p in (*self._trainer.lightning_module.parameters(), *optimized)}
        return [parameter for parameter in unique.values() if parameter.requires_grad]

    def _run_other_shards(self, passes: RedundantPasses, forward: Callable[[Any], Any]) -> None:
        refusal = (
            "`training_step` syncs with other ranks (`all_gather`, or a metric's `dist_sync_on_step`), but the cyclic"
            " code runs it for several shards in turn. Sync in `on_train_batch_end`, or use `code='repetition'`."
        )
        with self._forum.refusing(refusal):
            passes.run(self._parameters(), self._sharding.fetched_batches()[1:], forward, accumulates=self._is_blocked)

    @contextmanager
    def _watching(self, is_armed: bool) -> Iterator[None]:
        before, self.watcher.is_armed = self.watcher.is_armed, is_armed
        try:
            yield
        finally:
            self.watcher.is_armed = before

    def _no_raw_collectives(self) -> Any:
        return _refuse_raw_collectives() if self._settings.max_adversaries else nullcontext()


@contextmanager
def _refuse_raw_collectives() -> Iterator[None]:
    before = internals.count_collectives()
    yield
    if internals.count_collectives() != before:
        raise DracoError(
            "`training_step` called `torch.distributed` itself. That counts each shard several times, and lets one rank"
            " change the others' gradients. Use `self.all_gather` or `self.trainer.strategy.reduce`, which are voted."
        )
