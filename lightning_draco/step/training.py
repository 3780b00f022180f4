"""One training step: its passes, its backward, the average of its gradients, and the optimizer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from lightning_draco.compat import internals
from lightning_draco.compat.dtensors import is_sliced
from lightning_draco.holdings import LIGHTNING
from lightning_draco.protocol.values import Values
from lightning_draco.settings import Settings
from lightning_draco.state.capture import TrainingState
from lightning_draco.step.averaging import Averaging
from lightning_draco.step.hooks import AfterEachPass, GradientHooks
from lightning_draco.step.inputs import Inputs
from lightning_draco.step.passes import RedundantPasses
from lightning_draco.step.record import Record
from lightning_draco.step.stream import Streams

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


class Training:
    """Runs around Lightning's own ``training_step``, ``backward`` and ``optimizer_step``."""

    def __init__(
        self,
        trainer: "Trainer",
        settings: Settings,
        state: TrainingState,
        values: Values,
        averaging: Averaging,
        passes: RedundantPasses | None,
        streams: Streams,
        inputs: Inputs,
        record: Record,
        num_shards: int,
    ) -> None:
        self._trainer = trainer
        self._settings = settings
        self._state = state
        self._values = values
        self._averaging = averaging
        self._passes = passes
        self._streams = streams
        self._inputs = inputs
        self._record = record
        self._num_shards = num_shards
        self._hooks = GradientHooks()
        self._batch: Any = None
        self._is_blocked = False
        self._has_averaged = False

    def start_epoch(self) -> None:
        """Drop what an epoch that ended early had accumulated, as Lightning does for the own shard."""
        self._end_step()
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
        self._has_averaged &= is_manual  # an earlier step may have ended before its optimizer

        def forward(given: Any) -> Any:
            return training_step(given, *args)

        if self._passes is not None:
            self._passes.check_batch(batch)
            self._passes.run(self._parameters(), forward, accumulates=self._is_blocked)
        self._record.start_pass(forward, batch, is_whole=self._inputs.is_complete)
        self._streams.start_step(fetches_itself=isinstance(batch, Iterator))
        # A raw `loss.backward()` is averaged at its end, as under DDP, so that clipping sees the average.
        watching = self._hooks.telling(AfterEachPass(self.average), self._parameters()) if is_manual else nullcontext()
        with watching, self._record.stepping():
            output = forward(batch)
        if is_manual:
            self._streams.shared("after the step")
        return output

    def backward(self, backward: Callable[[], None]) -> None:
        """Run Lightning's backward pass, and average the gradients."""
        passes, parameters = self._passes, self._parameters()
        self._record.start_backward(parameters)
        checked = passes.own_backward(parameters, accumulates=self._is_blocked) if passes else nullcontext()
        # A module that optimizes by hand may catch an error in this pass, while a lane-mate skips the pass altogether.
        is_automatic = self._trainer.lightning_module.automatic_optimization
        overlaps = is_automatic and not self._is_blocked and self._is_backward_stock()
        # Buckets and FSDP2's own collectives would reach the lane in another order on each rank.
        overlaps = overlaps and not self._state.is_sharded
        sending = self._averaging.beside(parameters) if overlaps else nullcontext()
        with checked, sending as listener, self._hooks.telling(listener, parameters):
            backward()
        self.average(parameters if overlaps else None)
        if is_automatic:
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
            if self._is_average_due(optimizer, is_manual):
                self._average()
            self._has_averaged = False
            if is_manual:
                self._streams.shared(f"optimizer {number}")
            if searches and loss is not None:
                # The line search must take the same turns on all ranks.
                losses = self._values.gather("closure loss", torch.as_tensor(loss).detach())
                return torch.stack(losses).mean(dim=0).to(self._trainer.strategy.root_device)
            return loss

        result = step(shared_closure)
        self._record.clear()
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

    def average(self, parameters: list[Tensor] | None = None) -> None:
        """Replace every gradient with its mean over shards, unless gradients are accumulating."""
        if not self._is_blocked:
            self._average(parameters)
            return
        self._averaging.accumulate()
        if self._settings.redundancy > 1:
            self._inputs.keep(self._current_batch(), accumulates=True)

    def release(self) -> None:
        """Give back the hooks and the memory."""
        self._hooks.remove()
        self._end_step()
        self._batch = self._passes = None

    def _average(self, parameters: list[Tensor] | None = None) -> None:
        parameters = self._parameters() if parameters is None else parameters
        with self._passes.averaging(parameters) if self._passes else nullcontext():
            self._averaging.run(parameters, self._current_batch())
        self._end_step()
        self._has_averaged = True

    def _end_step(self) -> None:
        self._inputs.clear()
        self._record.clear()

    def _is_average_due(self, optimizer: Optimizer, is_manual: bool) -> bool:
        """Whether the optimizer may be about to see gradients that no vote has."""
        if self._averaging.has_unvoted_slices:  # FSDP2 sums in every pass, also in one that only accumulates
            return True
        # One shard may skip a step's last pass. And it always agrees with itself, so only an average finds a wrong
        # rank. Among peers that costs what a comparison would. A server would be sent the gradient again.
        is_repeated = is_manual and self._settings.server_reason is None
        if self._num_shards == 1 and (is_repeated or not self._has_averaged):
            return True
        if not is_manual:
            return False
        # The shards' gradients differ after `autograd.grad`, or a blocked backward pass.
        parameters = (parameter for group in optimizer.param_groups for parameter in group["params"])
        return not self._values.is_shared("optimizer step", [each.grad for each in parameters if not is_sliced(each)])

    def _current_batch(self) -> Any:
        return internals.last_fetched(self._trainer) if isinstance(self._batch, Iterator) else self._batch

    def _parameters(self) -> list[Tensor]:
        return list(self._state.trainable().values())

    def _is_backward_stock(self) -> bool:
        """A ``backward`` of the script's own may go on to change gradients through ``.data``, which leaves no trace."""
        methods = self._trainer.lightning_module.backward, self._trainer.precision_plugin.backward
        return all(str(getattr(method, "__module__", "")).partition(".")[0] in LIGHTNING for method in methods)
