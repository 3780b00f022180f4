"""Where Lightning's loops call what we patch."""

from functools import partial

from tests.compat import machinery
from tests.compat.machinery import called, in_order, same
from tests.compat.stock import STAGES, batches

contract = partial(machinery.contract, "compat/loops.py")

START, END = "epoch_loop.on_run_start", "epoch_loop.on_advance_end"
NEXT, ITER = "_DataFetcher.__next__", "_DataFetcher.__iter__"
CONVERT = "precision_plugin.convert_input"


def loads(loop, hook):
    return [f"{loop}.setup_data", f"module.{hook}", "strategy.process_dataloader", f"/{loop}.setup_data"]


@contract(patches=("fit_loop.setup_data",))
def training_data(stock):
    """The fit loop asks for its loaders and processes them only inside `setup_data()`, which starts every epoch."""
    name = "fit_loop.setup_data"
    load = loads("fit_loop", "train_dataloader")
    options = {"reload_dataloaders_every_n_epochs": 1, "limit_val_batches": 0}
    run = stock.run(*load[:-1], **options).do("fit")
    called(run, name)
    first_epoch = [*load, "on_train_start", name, f"/{name}", "on_train_epoch_start"]
    in_order(run, [*first_epoch, *load, "on_train_epoch_start"])


@contract(patches=("val_loop.setup_data",), spies=("module.val_dataloader",))
def validation_data_in_fit(stock):
    """A fit asks for the validation loaders inside `val_loop.setup_data()`, and calls that before each validation."""
    name = "val_loop.setup_data"
    called(stock.fit, name)
    in_order(stock.fit, [name, "module.val_dataloader", f"/{name}", *2 * [name, f"/{name}", "on_validation_start"]])


@contract(
    patches=("validate_loop.setup_data", "test_loop.setup_data", "predict_loop.setup_data"),
    spies=("module.val_dataloader", "module.test_dataloader", "module.predict_dataloader"),
)
def evaluation_data(stock):
    """`validate`, `test` and `predict` ask for their loaders and process them inside their loop's `setup_data()`."""
    for task, prefix in {"validate": "val", "test": "test", "predict": "predict"}.items():
        run = getattr(stock, task)
        called(run, f"{task}_loop.setup_data")
        in_order(run, [*loads(f"{task}_loop", f"{prefix}_dataloader"), *2 * [f"on_{STAGES[task]}_batch_start"]])


@contract(patches=(START,))
def epoch_start(stock):
    """`epoch_loop.on_run_start(fetcher)` runs after `on_train_epoch_start`, and before the epoch's first fetch."""
    called(stock.fit, START, "data_fetcher")
    in_order(stock.fit, 2 * ["on_train_epoch_start", START, f"/{START}", *4 * [NEXT]])


def _resume(stock, path, **arguments):
    def position(trainer):
        loop, fetcher = trainer.fit_loop.epoch_loop, trainer.fit_loop._data_fetcher
        progress = loop.batch_progress
        place = (loop.restarted_on_train_batch_end, progress.is_last_batch, progress.current.ready)
        iterator = fetcher.combined_loader._iterator
        return {"place": (trainer.current_epoch, *place), "fetched": fetcher.fetched, "iterator": iterator}

    at = {START: position, f"/{START}": position}
    run = stock.run(START, at=at, callbacks=[], limit_val_batches=0).do("fit", ckpt_path=path, **arguments)
    return run, run.seen[START][0], run.seen[f"/{START}"][0]


PLACE = "(epoch, restarted_on_train_batch_end, is_last_batch, current.ready)"


@contract()
def resuming_mid_epoch(stock):
    """In a resumed epoch, `on_run_start` restarts no loader, and adds the batches begun to `fetcher.fetched`."""
    _, before, after = _resume(stock, stock.checkpoints[0])
    same(PLACE, before["place"], (0, True, False, 1))
    same("`fetched` before and after", (before["fetched"], after["fetched"]), (0, 1))
    same("the iterator afterwards", after["iterator"], before["iterator"])


@contract()
def resuming_after_a_last_batch(stock):
    """Resumed after a last batch with a longer loader, Lightning is in the next epoch but has the old one's counts.

    We reset them with `reset_on_run()` and `total.reset()`.
    """
    run, before, _ = _resume(stock, stock.checkpoints[1], train_dataloaders=batches(3))
    same(PLACE, before["place"], (1, True, True, 2))
    loop = run.trainer.fit_loop.epoch_loop
    optimizer = loop.automatic_optimization.optim_progress
    for counter in (loop.batch_progress, loop.scheduler_progress, optimizer):
        tracker = (optimizer.optimizer.step if counter is optimizer else counter).current
        tracker.ready = 1
        counter.reset_on_run()
        same(f"`ready` after `{type(counter).__name__}.reset_on_run()`", tracker.ready, 0)
    same("`is_last_batch` after a reset", loop.batch_progress.is_last_batch, False)
    loop.val_loop.batch_progress.total.reset()


class _Unsized:
    def __init__(self, note):
        self._note = note

    def __iter__(self):
        for batch in batches():
            self._note()
            yield batch


@contract(patches=(NEXT,), lookups=("loops.fetchers:_DataFetcher",))
def fetching(stock):
    """Every batch is drawn inside `_DataFetcher.__next__`, also one fetched ahead or through `dataloader_iter`."""
    called(stock.fit, NEXT, "self")
    for task in ("validate", "test", "predict"):
        in_order(getattr(stock, task), 2 * [NEXT, f"/{NEXT}", f"on_{STAGES[task]}_batch_start"])

    def training_step(self, dataloader_iter):
        return self.layer(next(dataloader_iter)[0]).sum()

    for hooks in ({}, {"training_step": training_step}):
        run = stock.run(NEXT, hooks=hooks, callbacks=[], max_epochs=1, limit_val_batches=0)
        run.do("fit", train_dataloaders=_Unsized(partial(run.events.append, "draw")))
        in_order(run, [*2 * [NEXT, "draw", f"/{NEXT}"], NEXT])


@contract(patches=(ITER,), reads=("_data_fetcher", "_iterator"))
def starting_over(stock):
    """`_DataFetcher.__iter__` of `fit_loop._data_fetcher` runs once an epoch. It sets `fetched` back, and gives the
    combined loader a new `_iterator`."""
    called(stock.fit, ITER, "self")
    run = stock.run(ITER, at={f"/{ITER}": lambda trainer: trainer.fit_loop._data_fetcher}, limit_val_batches=0)
    run.do("fit")
    in_order(run, 2 * [ITER, "on_train_batch_start", "on_train_batch_start"])
    same("the fetchers that were started", [call.args[0] for call in run.calls[ITER]], run.seen[f"/{ITER}"])
    fetcher = run.calls[ITER][0].args[0]
    next(iter(fetcher))
    first = fetcher.combined_loader._iterator
    same("`fetched` after a restart", iter(fetcher).fetched, 0)
    same("whether a restart keeps `_iterator`", fetcher.combined_loader._iterator is first, False)


@contract(patches=("fit_loop.on_advance_end",))
def epoch_end(stock):
    """`fit_loop.on_advance_end()` follows the epoch's validation, and holds the `on_train_epoch_end` hooks."""
    name = "fit_loop.on_advance_end"
    called(stock.fit, name)
    in_order(stock.fit, 2 * ["on_validation_end", name, "on_train_epoch_end", f"/{name}"])


@contract(patches=(CONVERT,))
def batch_start(stock):
    """In every stage, `precision_plugin.convert_input(batch)` runs once a batch, before any hook sees that batch."""

    def batch(stage):
        transfer = ["on_before_batch_transfer", "strategy.batch_to_device", "on_after_batch_transfer"]
        return [f"/{NEXT}", CONVERT, *transfer, f"on_{stage}_batch_start"]

    called(stock.fit, CONVERT, "data")
    in_order(stock.fit, 2 * (2 * batch("train") + 2 * batch("validation")))
    for task in ("validate", "test", "predict"):
        in_order(getattr(stock, task), 2 * batch(STAGES[task]))


@contract(patches=(END,))
def batch_end(stock):
    """`epoch_loop.on_advance_end(fetcher)` follows each `on_train_batch_end`, and holds any validation."""
    called(stock.fit, END, "data_fetcher")
    batch = ["on_train_batch_end", END]
    in_order(stock.fit, 2 * [*batch, f"/{END}", *batch, "on_validation_start", "on_validation_end", f"/{END}"])
