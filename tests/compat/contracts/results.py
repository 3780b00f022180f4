"""How what one process has logged and counted is put into another."""

from contextlib import suppress
from functools import partial

import torch
import torchmetrics

from lightning_draco.compat import results
from tests.compat import machinery
from tests.compat.machinery import same

contract = partial(machinery.contract, "compat/results.py")

RESULT = "trainer.connectors.logger_connector.result"


@contract(
    lookups=(f"{RESULT}:_Metadata", f"{RESULT}:_Sync", f"{RESULT}:_ResultMetric"),
    reads=("_logger_connector", "_callback_metrics"),
)
def logged_calls(stock):
    """A total that is made anew from a call's options and states passes for the one that `self.log` made, and
    `_callback_metrics` is the very dict that callbacks see."""

    def step(self, batch, batch_idx):
        self.metric.update(batch_idx + 1)
        self.log("mean", batch_idx + 1.0, on_step=False, on_epoch=True)
        self.log("largest", 5.0 - batch_idx, on_step=False, on_epoch=True, reduce_fx="max")
        self.log("sum", self.metric, on_step=False, on_epoch=True)
        return self.layer(batch).sum()

    def remake(trainer):
        found = [(call, results.counted_by(total)) for _, call, total in results.logged_calls(trainer)]
        results.restore_logged_calls(trainer, [call for call, _ in found])
        for (call, counted), (_, new_call, total) in zip(found, results.logged_calls(trainer), strict=True):
            same("the new total's options", new_call, call)
            results.restore_counted(total, counted)
        return len(found)

    run = stock.run(at={"on_train_batch_end": remake}, hooks={"training_step": step}, max_epochs=1, limit_val_batches=0)
    run.module.metric = torchmetrics.SumMetric()
    run.do("fit")
    same("the totals that we made anew", run.seen["on_train_batch_end"], [3, 3])
    latest = results.latest_metrics(run.trainer)
    same(
        "the epoch's values",
        {name: float(each) for name, each in latest.items()},
        {"mean": 1.5, "largest": 5, "sum": 3},
    )
    same("whether the Trainer gives that dict", run.trainer.callback_metrics is latest, True)


@contract(reads=("_is_synced", "_cache", "_enable_grad", "_should_unsync", "_to_sync"), package="torchmetrics")
def interrupted_metrics(stock):
    """Besides its states, a metric that was cut short in a sync differs from a whole one in a few named flags."""

    def fail(*_, **__):
        raise InterruptedError

    def flags(metric):
        return {name: repr(value) for name, value in vars(metric).items() if not callable(value) and name != "_cache"}

    options = {"dist_sync_on_step": True, "distributed_available_fn": lambda: True}
    whole, cut = (torchmetrics.SumMetric(**options, dist_sync_fn=sync) for sync in (lambda each, **_: [each], fail))
    whole(torch.tensor(2.0))
    with suppress(InterruptedError):
        cut(torch.tensor(3.0))
    same("whether a sync keeps the states in `_cache`", "_cache" in vars(cut), True)
    results.restore_counted(cut, results.counted_by(whole))
    same("what differs", flags(cut).items() ^ flags(whole).items(), set())
