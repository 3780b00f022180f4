"""The fork, spawn and forkserver launchers.

Lightning's own ``launch`` ends all ranks when one dies, and waits for the results of local rank 0 alone. Here the ranks
leave word in files, as a rank that died or froze while it held a queue's lock would block the others.
"""

import logging
import os
import pickle
import queue
import shutil
import tempfile
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import torch.multiprocessing

from lightning_draco.compat.launcher import ending, results
from lightning_draco.compat.namespaces import lookup
from lightning_draco.errors import DracoError

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

log = logging.getLogger("lightning_draco")

# How long torch lets the other ranks take to end after one has failed.
_FAILING_SECONDS = 30.0


class _Word(NamedTuple):
    """A rank's last word.

    Attributes:
        absent: The local ranks that it knows to be out.
        error: The traceback of the exception that ended it.
        is_ours: Whether that is a ``DracoError``, which often only follows from another rank's exception.
    """

    fate: Literal["finished", "failed", "out"]
    absent: frozenset[int]
    error: str | None = None
    is_ours: bool = False


class _Folder:
    """Where the ranks of one launch leave word."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="draco-launch-"))
        self.going_on = self.path / "going-on"

    def results_of(self, rank: int) -> Path:
        return self.path / f"results-{rank}"

    def leave_word(self, rank: int, word: _Word) -> None:
        with suppress(FileNotFoundError):  # the launching process was interrupted, and has removed the folder
            (draft := self.path / f"draft-{rank}").write_bytes(pickle.dumps(word))
            draft.replace(self.path / f"word-{rank}")

    def words(self) -> dict[int, _Word]:
        paths = {int(path.name.removeprefix("word-")): path for path in self.path.glob("word-*")}
        return {rank: pickle.loads(paths[rank].read_bytes()) for rank in sorted(paths)}


# In a rank, that of the launch which started it.
_folder: _Folder | None = None


def note_going_on() -> None:
    """Tell the launching process that the job survives a lost rank."""
    if _folder is not None:
        with suppress(FileNotFoundError):
            _folder.going_on.touch()


def launch(
    launcher: Any, function: Callable[..., Any], *args: Any, trainer: "Trainer | None" = None, **kwargs: Any
) -> Any:
    """Stands for the launcher's ``launch``."""
    if trainer is None:
        return type(launcher).launch(launcher, function, *args, **kwargs)
    launcher._strategy._launch_failed = False
    folder = _Folder()
    try:
        context = _start(launcher, folder, trainer, function, args, kwargs)
        _wait_for(context, folder)
        return results.read(launcher, trainer, _choose_results(context.processes, folder))
    except BaseException:
        launcher._strategy._launch_failed = True
        raise
    finally:
        shutil.rmtree(folder.path, ignore_errors=True)


# In the launching process


def _start(launcher: Any, folder: _Folder, trainer: "Trainer", *task: Any) -> Any:
    method, strategy, states = launcher._start_method, launcher._strategy, None
    if method == "spawn":
        lookup(trainer, "strategies.launchers.multiprocessing:_check_missing_main_guard")()
        states = lookup(trainer, "strategies.launchers.multiprocessing:_GlobalStateSnapshot").capture()
    else:
        lookup(trainer, "strategies.launchers.multiprocessing:_check_bad_cuda_fork")()
    if launcher._already_fit and trainer.state.fn == "fit":
        # It refuses, in its own words.
        type(launcher).launch(launcher, None, trainer=trainer)
    os.environ["MASTER_PORT"] = str(strategy.cluster_environment.main_port)
    context = torch.multiprocessing.start_processes(
        _enter, (launcher, folder, trainer, states, *task), strategy.num_processes, join=False, start_method=method
    )
    launcher.procs = context.processes
    return context


def _wait_for(context: Any, folder: _Folder) -> None:
    """Return once all ranks have ended, and end those that won't."""
    processes, has_warned = context.processes, False
    leaving, failing = ending.Grace(ending.GRACE_SECONDS), ending.Grace(_FAILING_SECONDS)
    try:
        while True:
            codes = [process.exitcode for process in processes]
            alive = {rank for rank, code in enumerate(codes) if code is None}
            if any(codes) and not folder.going_on.exists():
                while not context.join():  # ends the others, and raises
                    pass
            if not alive:
                return
            words = folder.words()
            is_failing = folder.going_on.exists() and _has_failed(words)
            if is_failing and not has_warned:
                has_warned = True
                for rank in alive - words.keys():
                    processes[rank].terminate()
            stuck: set[int] = set()
            if folder.going_on.exists() and (words or len(alive) < len(processes)):
                stuck = alive & _absent(words) | {rank for rank in alive if ending.is_stopped(processes[rank].pid)}
            is_over = is_failing or alive <= stuck | words.keys()
            for rank in leaving.overdue(stuck if is_over else ()) + failing.overdue(alive if is_failing else ()):
                processes[rank].kill()
            wait([processes[rank].sentinel for rank in alive], ending.POLL_SECONDS)
    except BaseException:
        # Ctrl-C reaches the ranks too, but a frozen one can't act on it, and Python would wait for it at exit.
        for process in processes:
            if process.is_alive() and ending.is_stopped(process.pid):
                process.kill()
        raise


def _absent(words: dict[int, _Word]) -> set[int]:
    """The ranks that are out. Those that finished know best: one that was frozen takes all the others for gone."""
    absent = {rank for rank, word in words.items() if word.fate == "out"}
    for fate in ("finished", "failed", "out"):
        if said := [word.absent for word in words.values() if word.fate == fate]:
            return absent.union(*said)
    return absent


def _has_failed(words: dict[int, _Word]) -> bool:
    excused = {rank for word in words.values() if word.fate == "finished" for rank in word.absent}
    return any(word.fate == "failed" and rank not in excused for rank, word in words.items())


def _choose_results(processes: Sequence[Any], folder: _Folder) -> Path:
    """The results of the first rank that is present and has left some."""
    words = folder.words()
    absent = _absent(words)
    finished = [rank for rank, word in words.items() if word.fate == "finished" and rank not in absent]
    paths = [path for path in map(folder.results_of, finished) if path.exists()]
    if paths and not _has_failed(words):
        for rank, process in enumerate(processes):
            if rank not in absent and rank not in words:
                log.warning("DRACO: Local rank %d %s as the job ended.", rank, ending.describe_exit(process.exitcode))
        return paths[0]
    if raised := [rank for rank, word in words.items() if word.error is not None]:
        rank = min(raised, key=lambda rank: (words[rank].is_ours, words[rank].fate == "out"))
        message = f"\n\n-- Process {rank} terminated with the following error:\n{words[rank].error}"
        raise torch.multiprocessing.ProcessRaisedException(message, rank, processes[rank].pid)
    fates = (
        f"local rank {rank} {'was out of the job' if rank in absent else ending.describe_exit(process.exitcode)}"
        if rank not in finished
        else f"local rank {rank} had left that to the ones before it"
        for rank, process in enumerate(processes)
    )
    raise DracoError(
        f"No rank on this node handed back the run's results: {'; '.join(fates)}. The model in this process has not"
        " been updated. Take the weights from the job's last checkpoint."
    )


# In a rank


def _enter(
    rank: int, launcher: Any, folder: _Folder, trainer: "Trainer", states: Any, function: Any, args: Any, kwargs: Any
) -> None:
    global _folder
    _folder = folder
    # Given no Trainer, this sets the process up and collects nothing.
    work = partial(_work, rank, launcher, folder, trainer, function)
    launcher._wrapping_function(rank, None, work, args, kwargs, queue.SimpleQueue(), states)


def _work(
    rank: int, launcher: Any, folder: _Folder, trainer: "Trainer", function: Any, /, *args: Any, **kwargs: Any
) -> None:
    strategy = launcher._strategy
    if launcher._start_method == "forkserver" and strategy.root_device.type == "cpu":
        # Pickling has put the weights in shared memory, where every rank would apply its update to the same ones.
        # Lightning undoes that for "spawn" only.
        unshare = lookup(trainer, "strategies.launchers.multiprocessing:_disable_module_memory_sharing")
        args, kwargs = unshare((args, kwargs))
    try:
        returned = _run(trainer, function, args, kwargs)
        word = _word(strategy, "finished")
        if word.fate == "finished":
            # The first may die between the last vote and here, so where that is survived, the second writes too.
            present = [each for each in range(strategy.num_processes) if each not in word.absent]
            writers = present[: 2 if folder.going_on.exists() else 1]
            results.write(launcher, trainer, returned, folder.results_of(rank) if rank in writers else None)
    except Exception as error:
        word = _word(strategy, "failed")._replace(error=traceback.format_exc(), is_ours=isinstance(error, DracoError))
        if word.fate == "out":  # torch shows only the exception that ends the job
            log.warning("DRACO: Local rank %d, which is out of the job, ends with:\n%s", rank, word.error)
        folder.leave_word(rank, word)
        raise
    except BaseException:
        if (word := _word(strategy, "failed")).fate == "out":
            folder.leave_word(rank, word)
        raise
    folder.leave_word(rank, word)


def _word(strategy: Any, fate: Literal["finished", "failed"]) -> _Word:
    if (attendance := ending.attendance_of(strategy)) is None:
        return _Word(fate, frozenset())
    first = ending.first_rank_of_node(strategy)
    return _Word("out" if attendance.is_out else fate, frozenset(rank - first for rank in attendance.absent))


def _run(trainer: "Trainer", function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    try:
        return function(*args, **kwargs)
    except SystemExit as stop:
        if not trainer.received_sigterm or _word(trainer.strategy, "finished").fate == "out":
            raise
        # Lightning calls these hooks in the launching process only, which has no training state to save.
        lookup(trainer, "trainer.call:_interrupt")(trainer, stop)
        # The launching process gets the results, and learns of the signal from them.
        return None
    except BaseException as error:
        trainer.strategy.on_exception(error)
        raise
