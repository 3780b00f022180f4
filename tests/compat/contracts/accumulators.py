"""What `self.log` adds up over an epoch."""

from functools import partial

from lightning_draco.compat.accumulators import logged_totals
from tests.compat import machinery
from tests.compat.machinery import same

contract = partial(machinery.contract, "compat/accumulators.py")


@contract(reads=("_results",))
def logged_totals_are_metrics(stock):
    """Each loop's `_results` maps "hook.name" to a torchmetrics object, whose states alone make the epoch's value,
    and whose `meta` says how it was logged."""

    def step(self, batch, batch_idx):
        self.log("score", 1.0)
        self.log("synced", 1.0, sync_dist=True)
        self.log("own", 1.0)
        self.log("each step", 1.0, on_step=True, on_epoch=False)

    def change(trainer):
        totals = list(logged_totals(trainer))
        totals[0].total.metric_state["value"].add_(6)
        return [(key.partition(".")[2], is_voted, is_running) for key, _, is_voted, is_running in totals]

    for task, stage in (("fit", "validation"), ("validate", "validation"), ("test", "test")):
        event, hooks = f"on_{stage}_batch_end", {f"{stage}_step": step}
        run = stock.run(
            at={event: change}, hooks=hooks, max_epochs=1, inference_mode=False, use_distributed_sampler=False
        )
        # Lightning drops `sync_dist` in a job that isn't distributed.
        run.trainer.strategy.is_distributed = True
        run.do(task, **({} if task == "fit" else {"verbose": False}))
        expected = [("score", True, True), ("synced", True, True), ("own", False, True)]
        same(f"(name, is voted, is running) in `{task}`", run.seen[event][-1], expected)
        same("the mean after we add 6 to each batch", run.trainer.callback_metrics["score"].item(), 7)
