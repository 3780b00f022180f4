"""Where a step's time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

import torch
from typing_extensions import override

from lightning_draco.callbacks.base import runtime_of
from lightning_draco.compat.namespaces import Callback
from lightning_draco.timing import Phase

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule, Trainer


class PhaseTimer(Callback):
    """Logs the seconds of each training batch as ``draco/time/{compute,encode,communicate,decode}``.

    Packing and hashing are "encode", waiting and transfers "communicate", voting and unpacking "decode", and the rest
    of the batch "compute". Loading data and validation are left out. The times are rank 0's, so waiting for a slower
    rank is "communicate". Buckets that are done beside the backward pass count only for as long as they are waited for.
    On CUDA the timer synchronises at each change of phase, which slows the step.
    """

    def __init__(self) -> None:
        self._seconds: dict[Phase, float] = dict.fromkeys(get_args(Phase), 0.0)
        self._phase: Phase | None = None
        self._since = 0.0
        self._device = torch.device("cpu")

    @override
    def setup(self, trainer: "Trainer", pl_module: "LightningModule", stage: str) -> None:
        runtime = runtime_of(trainer, self)
        runtime.patches.on_undo(partial(setattr, runtime.phases, "timer", runtime.phases.timer))
        runtime.phases.timer = self._time
        self._device = trainer.strategy.root_device

    @override
    def on_train_batch_start(
        self, trainer: "Trainer", pl_module: "LightningModule", batch: Any, batch_idx: int
    ) -> None:
        self._seconds = dict.fromkeys(self._seconds, 0.0)
        self._phase = None
        self._switch("compute")

    @override
    def on_train_batch_end(
        self, trainer: "Trainer", pl_module: "LightningModule", outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._switch(None)
        for phase, seconds in self._seconds.items():
            pl_module.log(f"draco/time/{phase}", seconds, on_step=True, on_epoch=False, batch_size=1)

    @contextmanager
    def _time(self, phase: Phase) -> Iterator[None]:
        outer = self._phase
        if outer is not None:
            self._switch(phase)
        try:
            yield
        finally:
            if outer is not None:
                self._switch(outer)

    def _switch(self, phase: Phase | None) -> None:
        if self._device.type == "cuda":
            torch.cuda.current_stream(self._device).synchronize()
        now = time.perf_counter()
        if self._phase is not None:
            self._seconds[self._phase] += now - self._since
        self._phase, self._since = phase, now
