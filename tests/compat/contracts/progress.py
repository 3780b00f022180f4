"""How a fit loop is put where another one stands."""

from functools import partial

import torch

from lightning_draco.compat import progress
from lightning_draco.compat.patches import Patches
from tests.compat import machinery
from tests.compat.machinery import called, in_order, same

contract = partial(machinery.contract, "compat/progress.py")

STAGE, SANITY, RUN = "trainer._run_stage", "trainer._run_sanity_check", "fit_loop.run"
FIT_START, EPOCH_START = "fit_loop.on_run_start", "fit_loop.on_advance_start"
RESET, FETCH_START, ADVANCE = "epoch_loop.reset", "epoch_loop.on_run_start", "epoch_loop.advance"
FIT_RESET, FIT_END = "fit_loop.reset", "fit_loop.on_run_end"
WITHOUT_ARGUMENTS = (STAGE, SANITY, RUN, FIT_RESET, FIT_START, EPOCH_START, RESET, FIT_END)
PATCHES = (*WITHOUT_ARGUMENTS, FETCH_START, ADVANCE)


@contract(unspied=PATCHES, spies=PATCHES)
def parts_of_a_fit(stock):
    """The sanity check, the resets and opening hooks of the fit and of an epoch, each batch, and the closing hooks
    have a method of their own, inside `_run_stage`."""
    for name in WITHOUT_ARGUMENTS:
        called(stock.fit, name)
    called(stock.fit, ADVANCE, "data_fetcher")
    start = [STAGE, SANITY, RUN, FIT_RESET, FIT_START, "on_train_start", f"/{FIT_START}"]
    epoch = [EPOCH_START, "on_train_epoch_start", f"/{EPOCH_START}", RESET, FETCH_START]
    in_order(
        stock.fit, [*start, *2 * [*epoch, *2 * [ADVANCE, "on_train_batch_start"]], FIT_END, f"/{RUN}", f"/{STAGE}"]
    )


class _Original:
    """Fit hooks that note the position before the second epoch's second batch."""

    def __init__(self, run):
        self.run = run
        progress.install(run.trainer, self, Patches())

    def fit(self, run, run_on):
        run()

    def start_epoch(self, start):
        start()

    def end_epochs(self):
        pass

    def between_batches(self):
        if (self.run.trainer.current_epoch, progress.next_batch(self.run.trainer)) == (1, 1):
            self.position = progress.Position.of(self.run.trainer)
            self.run.events.clear()


class _Newcomer(_Original):
    """Fit hooks that leave the loop before its first epoch, and take it up at ``given``."""

    given = None

    def fit(self, run, run_on):
        try:
            return run()
        except InterruptedError:
            trainer, position, self.given = self.run.trainer, self.given, None
        for epoch in range(2):
            position.start_epoch(trainer, epoch)
        self.opening = list(self.run.events)
        position.load_validation(trainer)
        position.restore(trainer)
        progress.start_fetching(trainer)
        return run_on()

    def start_epoch(self, start):
        if self.given is not None:
            raise InterruptedError
        start()


@contract(
    reads=(
        *("_last_train_dl_reload_epoch", "_last_val_dl_reload_epoch", "_logger_connector", "_first_loop_iter"),
        *("_start_profiler", "_stop_profiler", "_on_before_fetch", "_on_after_fetch"),
    )
)
def taking_up_a_fit(stock):
    """A loop that is given another's `state_dict`, and the epochs in which that one last asked for its loaders, runs
    the same hooks from there on, and asks for its loaders when the other does."""
    spies = "module.train_dataloader", "module.val_dataloader"
    options = {"max_epochs": 3, "reload_dataloaders_every_n_epochs": 2, "num_sanity_val_steps": 1}
    first, second = _Original(stock.run(*spies, **options)), _Newcomer(stock.run(*spies, **options))
    first.run.do("fit")
    second.given = first.position
    progress.skip_sanity_check(second.run.trainer, Patches())
    second.run.do("fit")
    same("the epochs that were opened", second.opening.count("on_train_epoch_start"), 2)
    same("the validations before then", second.opening.count("on_validation_start"), 0)
    same("the position", second.position, first.position)
    same("the calls from there on", second.run.events, first.run.events)
    same("the last position", *(progress.Position.of(each.run.trainer) for each in (second, first)))
    fetcher = stock.find("loops.fetchers:_PrefetchDataFetcher")()
    same("what a fetcher lacks", {"_start_profiler", "_stop_profiler"} - vars(fetcher).keys(), set())


@contract(reads=("_restarting",))
def resumed_epochs(stock):
    """The fit loop's `_restarting` stands behind `restarting`, and can be set without setting its inner loops'."""
    loop = stock.trainer().fit_loop
    loop._restarting = True
    same(
        "`restarting` of the fit loop and the epoch loop", (loop.restarting, loop.epoch_loop.restarting), (True, False)
    )


@contract(reads=("_current_fx_name", "_param_requires_grad_state"))
def leftovers_of_a_step(stock):
    """The module keeps the running hook's name in `_current_fx_name`, and what `toggle_optimizer` has turned off in
    `_param_requires_grad_state`."""
    run = stock.run(at={"on_train_epoch_end": progress.running_hook}, max_epochs=1, limit_val_batches=0).do("fit")
    same("the name in a hook", run.seen["on_train_epoch_end"], ["on_train_epoch_end"])
    same("the name outside of one", progress.running_hook(run.trainer), "")
    same("the state with nothing toggled", run.module._param_requires_grad_state, {})
    run.module.toggle_optimizer(run.trainer.optimizers[0])
    same("the toggled parameters", len(run.module._param_requires_grad_state), 2)


@contract(reads=("_per_optimizer_states",), package="torch")
def leftovers_of_a_scaler(stock):
    """A `GradScaler` whose `_per_optimizer_states` are cleared forgets that it has unscaled."""
    scaler, weight = torch.amp.GradScaler("cpu"), torch.ones(1, requires_grad=True)
    optimizer = torch.optim.SGD([weight], lr=1)
    scaler.scale(weight.sum()).backward()
    scaler.unscale_(optimizer)
    scaler._per_optimizer_states.clear()
    scaler.unscale_(optimizer)


@contract()
def saved_files(stock):
    """Some named attributes are all that a run changes in a `ModelCheckpoint`, but for its folder and its clock."""
    ((_, known, _),) = progress.saved_files(stock.fit.trainer)
    before, after = vars(stock.run().checkpoint), vars(stock.fit.checkpoint)
    changed = {name for name in after if repr(after[name]) != repr(before.get(name))}
    own = {"dirpath", "_fs", "_last_time_checked", "log", "log_dict"}
    same("the others that it changes", changed - known.keys() - own, set())


@contract(lookups=("callbacks:Timer",), reads=("_offset",))
def timers(stock):
    """A `Timer` adds `_offset` to the training time that it has counted."""
    trainer = stock.trainer(max_time={"hours": 1})
    ((_, put),) = progress.timers(trainer)
    put(60.0)
    same("the seconds after we put in 60", [seconds for seconds, _ in progress.timers(trainer)], [60])
