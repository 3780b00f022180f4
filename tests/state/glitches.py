"""A module with every kind of state, and one-off faults in any place of it."""

import random
from typing import NamedTuple

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, EMAWeightAveraging
from torchmetrics import MeanMetric

from tests.state.support import Scheduled

# Those of a validation batch come with the validation that follows the step.
IN_A_STEP = (
    "input",
    "activation",
    "loss",
    "gradient",
    "voted gradient",
    "weight",
    "moment",
    "buffer",
    "updated buffer",
    "metric",
)
PLACES = (*IN_A_STEP, "average", "validation input", "validation metric")


class Glitch(NamedTuple):
    """Sets one value to NaN, or flips one of its bits. ``batch`` counts the batches of a validation."""

    rank: int
    step: int
    place: str
    bit: int | None = None
    seed: int = 0
    batch: int = 0

    def hit(self, *tensors):
        dice = random.Random(self.seed)
        values = dice.choice(tensors).data.view(-1)
        index = dice.randrange(len(values))
        with torch.inference_mode(values.is_inference()):
            if self.bit is None:
                values[index] = torch.nan
            else:
                values.view(torch.int32)[index] ^= 1 << self.bit


class Glitchy(Scheduled):
    """Logs by the epoch, through ``self.log`` and torchmetrics.

    Attributes:
        struck: The glitches that have happened on this rank.
        history: What each epoch ended with.
    """

    def __init__(self, *glitches, sync=True):
        super().__init__()
        self.glitches = {(glitch.rank, glitch.step, glitch.place, glitch.batch): glitch for glitch in glitches}
        self.sync, self.struck, self.history = sync, [], []
        self.spread, self.validation_spread = MeanMetric(nan_strategy="disable"), MeanMetric(nan_strategy="disable")

    def strike(self, place, *tensors, batch=0):
        if (glitch := self.glitches.get((self.global_rank, self.global_step, place, batch))) is not None:
            glitch.hit(*tensors)
            self.struck.append(glitch)

    def on_train_batch_start(self, batch, batch_idx):
        self.strike("input", batch[0])
        self.strike("weight", *self.parameters())
        states = self.trainer.optimizers[0].state.values()
        self.strike("moment", *(state[name] for state in states for name in ("exp_avg", "exp_avg_sq")))
        self.strike("buffer", self.net[1].running_mean, self.net[1].running_var)
        for callback in self.trainer.callbacks:
            if isinstance(callback, EMAWeightAveraging):
                self.strike("average", *callback._average_model.parameters())

    def training_step(self, batch, batch_idx):
        hidden = self.net[0](batch[0])
        self.strike("activation", hidden)
        logits, scale = self.net[1:](hidden), torch.ones(1)
        self.strike("loss", scale)
        loss, spread = torch.nn.functional.cross_entropy(logits, batch[1]) * scale[0], logits.detach().std()
        logits.register_hook(self._spoil_backward)
        logged = loss.detach().clone()
        self.strike("metric", logged, spread)
        self.log("loss", logged, on_step=False, on_epoch=True, sync_dist=self.sync)
        self.spread.update(spread)
        self.log("spread", self.spread, on_step=False, on_epoch=True)
        return loss

    def _spoil_backward(self, gradient):
        self.strike("gradient", gradient := gradient.clone())
        return gradient

    def on_before_optimizer_step(self, optimizer):
        self.strike("updated buffer", self.net[1].running_mean, self.net[1].running_var)
        self.strike("voted gradient", *(parameter.grad for parameter in self.parameters()))

    def validation_step(self, batch, batch_idx):
        self.strike("validation input", batch[0], batch=batch_idx)
        loss, spread = self.loss(batch), self.net(batch[0]).std()
        self.strike("validation metric", loss, spread, batch=batch_idx)
        self.log("val_loss", loss, sync_dist=self.sync)
        self.validation_spread.update(spread)
        self.log("val_spread", self.validation_spread)

    def on_train_epoch_end(self):
        self.history.append({name: repr(value.item()) for name, value in self.trainer.callback_metrics.items()})

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=0.01)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, gamma=0.999)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def usual_callbacks(patience=10) -> list[pl.Callback]:
    return [
        EMAWeightAveraging(decay=0.9),
        EarlyStopping("loss", patience=patience),
        EarlyStopping("val_loss", patience=patience),
    ]
