"""Where Lightning decides from one rank's value."""

from functools import partial
from pathlib import Path

import torch

from lightning_draco.compat import decisions
from lightning_draco.compat.patches import Patches
from tests.compat import machinery
from tests.compat.machinery import Broken, called, in_order, same

contract = partial(machinery.contract, "compat/decisions.py")

CANDIDATES, EXISTS = "checkpoint._monitor_candidates", "checkpoint.file_exists"
CRITERIA, MONITOR = "early_stopping._evaluate_stopping_criteria", "epoch_loop._get_monitor_value"
DUE, RESTORE = "epoch_loop._should_check_val_fx", "checkpoint_connector._restore_modules_and_callbacks"
NAME, RANKING = "checkpoint.format_checkpoint_name", "checkpoint._update_best_and_save"


@contract(patches=(CANDIDATES,), lookups=("callbacks:ModelCheckpoint",))
def checkpoint_monitor(stock):
    """`ModelCheckpoint` ranks a checkpoint by its monitor in `_monitor_candidates(trainer)`, a copy of the metrics."""
    calls = called(stock.fit, CANDIDATES, "trainer")
    in_order(stock.fit, 2 * ["on_train_epoch_end", CANDIDATES])
    same("whether it is the Trainer's own dict", calls[-1].result is stock.fit.trainer.callback_metrics, False)
    voted = {"score": torch.tensor(7.0), "epoch": torch.tensor(0), "step": torch.tensor(2)}
    run = stock.run(instead={CANDIDATES: lambda _: voted}, max_epochs=1).do("fit")
    same("the best score after we put in 7", run.checkpoint.best_model_score, 7)


@contract(patches=(EXISTS,), reads=("_fs",))
def checkpoint_name(stock):
    """`ModelCheckpoint` asks `file_exists(path, trainer)` before it saves, and `_fs` is its file system."""
    called(stock.fit, EXISTS, "filepath", "trainer")
    run = stock.run(instead={EXISTS: lambda path, _: "-v1" not in path}, max_epochs=1).do("fit")
    path = run.checkpoint.best_model_path
    same("the name's end after we call the first one taken", path[-8:], "-v1.ckpt")
    same("`_fs.exists` of the checkpoint", run.checkpoint._fs.exists(path), True)


@contract(patches=(NAME,))
def checkpoint_paths(stock):
    """`ModelCheckpoint` gets each path from `format_checkpoint_name(metrics, ...)`, to which it passes the very dict
    that `_monitor_candidates` returned."""
    same("the first parameter", next(iter(stock.fit.signatures[NAME].parameters)), "metrics")

    def name(metrics, filename=None):
        return f"{run.folder}/{filename}-{metrics is run.calls[CANDIDATES][-1].result}.ckpt"

    run = stock.run(CANDIDATES, instead={NAME: name}, max_epochs=1)
    run.checkpoint.save_last = True
    paths = run.do("fit").checkpoint.best_model_path, run.checkpoint.last_model_path
    same("the names after we put in ours", [Path(path).stem for path in paths], ["None-True", "last-True"])


@contract(patches=(RANKING,))
def checkpoint_ranking(stock):
    """`_update_best_and_save` ranks the files in `best_k_models`, and deletes the one at `kth_best_model_path`."""
    called(stock.fit, RANKING, "current", "trainer", "monitor_candidates")

    def doom_the_best(trainer):
        if trainer.current_epoch == 2:
            run.checkpoint.kth_best_model_path = run.checkpoint.best_model_path

    def falling(trainer):
        return {"score": -torch.tensor(float(trainer.current_epoch)), "epoch": torch.tensor(trainer.current_epoch)}

    run = stock.run(instead={CANDIDATES: falling}, at={"on_train_epoch_start": doom_the_best}, max_epochs=3)
    run.checkpoint.save_top_k, run.checkpoint.filename = 2, "{epoch}"
    kept = sorted(Path(path).stem for path in run.do("fit").checkpoint.best_k_models if Path(path).exists())
    same("the files after we call the second one the worst", kept, ["epoch=0", "epoch=2"])
    same("the (best, worst) score", (run.checkpoint.best_model_score, run.checkpoint.kth_value), (-2, 0))


@contract(unspied=("checkpoint._link_checkpoint",))
def checkpoint_link(stock):
    """`save_last="link"` goes through the static `_link_checkpoint`, which asks a Trainer only for `is_global_zero` and
    a barrier."""
    run, links = stock.run(max_epochs=1), []
    run.checkpoint.save_last = "link"
    decisions.link_as_lead(run.trainer, lambda path, action: (links.append(Path(path)), action()), Patches())
    best = Path(run.do("fit").checkpoint.best_model_path)
    same("where the links that we made lead", {link.resolve() for link in links}, {best.resolve()})


@contract(patches=(CRITERIA,), lookups=("callbacks:EarlyStopping",))
def early_stopping(stock):
    """`EarlyStopping` gives its monitor to `_evaluate_stopping_criteria(current)`, which alone keeps the best."""
    calls = called(stock.fit, CRITERIA, "current")
    same("the values that it got", [call.args[0].item() for call in calls], [1, 1])
    in_order(stock.fit, 2 * ["on_train_epoch_end", CRITERIA])
    run = stock.run(instead={CRITERIA: lambda _: (True, None)}).do("fit")
    same("the number of epochs after we say stop", run.trainer.current_epoch, 1)
    same("the best score without it", run.early_stopping.best_score, float("inf"))


@contract(patches=(MONITOR,))
def plateau_monitor(stock):
    """A plateau scheduler steps on what `epoch_loop._get_monitor_value(key)` returns."""
    same("the keys", [call.args[0] for call in called(stock.fit, MONITOR, "key")], 2 * ["score"])
    in_order(stock.fit, 2 * ["on_train_epoch_end", MONITOR])
    run = stock.run(instead={MONITOR: lambda _: 7.0}, max_epochs=1).do("fit")
    same("the scheduler's best after we put in 7", run.trainer.lr_scheduler_configs[0].scheduler.best, 7)


@contract(patches=(DUE,), reads=("_val_check_time_interval",))
def timed_validation(stock):
    """After each batch `_should_check_val_fx(fetcher)` decides on validation, by the clock only if the Trainer has
    a `_val_check_time_interval`."""
    called(stock.fit, DUE, "data_fetcher")
    same("the default interval", vars(stock.fit.trainer)["_val_check_time_interval"], None)
    run = stock.run(instead={DUE: lambda _: True}, val_check_interval={"hours": 1}, max_epochs=1).do("fit")
    same("an hour's interval", vars(run.trainer)["_val_check_time_interval"], 3600)
    in_order(run, 2 * ["on_train_batch_end", DUE, "on_validation_start"])


@contract(
    patches=("writer.write_on_batch_end", "writer.write_on_epoch_end"), lookups=("callbacks:BasePredictionWriter",)
)
def prediction_writers(stock):
    """A prediction writer writes in `write_on_batch_end` and `write_on_epoch_end`, which get no keywords."""
    batch, epoch = "writer.write_on_batch_end", "writer.write_on_epoch_end"
    in_order(stock.predict, [*2 * ["on_predict_batch_end", batch], "on_predict_epoch_end", epoch])
    for name in (batch, epoch):
        same(f"the keywords of `{name}`", stock.predict.calls[name][0].kwargs, {})


@contract(patches=("checkpoint.on_exception",), lookups=("callbacks:Checkpoint",))
def saving_on_an_exception(stock):
    """A `Checkpoint` saves in `on_exception(trainer, module, error)`, before the strategy hears of the error and
    before the teardown that undoes our patches."""
    name, error = "checkpoint.on_exception", ArithmeticError()

    def fail(_):
        raise error

    run = stock.run(
        name,
        *(f"strategy.{hook}" for hook in ("save_checkpoint", "on_exception", "teardown")),
        at={"on_train_batch_end": fail},
    )
    run.checkpoint.save_on_exception = True
    try:
        run.do("fit")
    except ArithmeticError:
        (call,) = called(run, name, "trainer", "pl_module", "exception")
    else:
        raise Broken("the error never left `fit`.")
    same("the error that it got", call.args[2], error)
    same("whether `ModelCheckpoint` is one", isinstance(run.checkpoint, stock.find("callbacks:Checkpoint")), True)
    in_order(run, [name, "strategy.save_checkpoint", f"/{name}", "strategy.on_exception", "strategy.teardown"])


@contract(patches=(RESTORE,), reads=("_checkpoint_connector",))
def resuming(stock):
    """Every task calls `_restore_modules_and_callbacks(path, ...)` before `Strategy.setup`, also with no checkpoint,
    and all of a resume comes from that path."""
    for run in (stock.fit, stock.validate, stock.test, stock.predict):
        (call,) = called(run, RESTORE, "checkpoint_path", "weights_only")
        same("the path", call.args[0], None)
        in_order(run, ["setup", RESTORE, "strategy.setup"])

    def restore(_, *args):
        connector = run.trainer._checkpoint_connector
        type(connector)._restore_modules_and_callbacks(connector, stock.checkpoints[0], *args)

    at = {"strategy.on_train_start": lambda trainer: trainer.global_step}
    run = stock.run(*at, instead={RESTORE: restore}, at=at, callbacks=[], max_epochs=1, limit_val_batches=0)
    same("the first step after we put in a path", run.do("fit").seen["strategy.on_train_start"], [1])


@contract(
    patches=("trainer.save_checkpoint",), spies=("checkpoint_connector.dump_checkpoint", "strategy.save_checkpoint")
)
def saving(stock):
    """`ModelCheckpoint` saves through the Trainer's `save_checkpoint`, which puts the checkpoint together first."""
    name = "trainer.save_checkpoint"
    in_order(stock.fit, [name, "checkpoint_connector.dump_checkpoint", "strategy.save_checkpoint", f"/{name}"])


STEERING = ("EarlyStopping", "BaseFinetuning", "StochasticWeightAveraging", "WeightAveraging")


@contract(lookups=tuple(f"callbacks:{name}" for name in STEERING))
def steering_callbacks(stock):
    """These callbacks have a state, which a checkpoint holds under "callbacks" by their `state_key`."""
    for name in STEERING:
        has_state = stock.find(f"callbacks:{name}").state_dict is not stock.pl.Callback.state_dict
        same(f"whether `{name}` has a state", has_state, True)
    states = torch.load(stock.fit.checkpoint.best_model_path)["callbacks"]
    same("whether its key is in a checkpoint", stock.fit.early_stopping.state_key in states, True)
