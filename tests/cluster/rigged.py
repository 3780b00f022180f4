"""The example's ``train.py`` with faults to order. Each rank leaves a record in the working directory."""

import argparse
import json
import os
import runpy
import signal
import socket
import time
import uuid
from datetime import timedelta
from functools import partial
from pathlib import Path

import pytorch_lightning as pl
import torch

from lightning_draco import Adversary, DracoStrategy
from lightning_draco.protocol.messages import Fault

EXAMPLE = runpy.run_path(str(Path(__file__).resolve().parents[2] / "examples" / "cluster" / "train.py"))


def publish(name: str, **record) -> None:
    # A signal can come twice, from SLURM and from the task's shell, and interrupt its own handler.
    draft = Path(f"{name}.{uuid.uuid4().hex}.part")
    draft.write_text(json.dumps(record))
    draft.replace(f"{name}.json")


class Record(pl.Callback):
    """Says where the rank ran, at which step it last started, and with what weights it ended."""

    def on_train_start(self, trainer, module):
        self.first_step = trainer.global_step

    def on_train_end(self, trainer, module):
        publish(
            f"end-{trainer.strategy.process_rank}",
            host=socket.gethostname(),
            pid=os.getpid(),
            sizes=[trainer.world_size, torch.distributed.get_world_size(), int(os.environ.get("WORLD_SIZE", 0))],
            first_step=self.first_step,
            last_step=trainer.global_step,
            weights=EXAMPLE["fingerprint"](module),
            buffers=[buffer.tolist() for buffer in module.buffers()],
            loss=float(trainer.callback_metrics.get("loss", "nan")),
            gradient_bytes=sum(parameter.nbytes for parameter in module.parameters()),
        )


class Pause(pl.Callback):
    """Holds each rank before some steps, once, so that a test acts at a known point and races with nothing."""

    def __init__(self, steps):
        self.steps = steps

    def on_train_batch_start(self, trainer, *_):
        name = f"paused-{trainer.global_step}-{trainer.strategy.process_rank}"
        if trainer.global_step not in self.steps or Path(f"{name}.json").exists():
            return
        handler = signal.getsignal(signal.SIGUSR1)
        if callable(handler):
            signal.signal(
                signal.SIGUSR1, lambda *args: (handler(*args), publish(f"signalled-{trainer.strategy.process_rank}"))
            )
        publish(name, pid=os.getpid(), parent=os.getppid(), host=socket.gethostname())
        while not Path(f"go-{trainer.global_step}").exists():
            time.sleep(0.05)
        signal.signal(signal.SIGUSR1, handler)


class Dawdle(pl.Callback):
    """Slows the job after a step until all six ranks train, so that it isn't over before a lost rank is back."""

    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step > self.step:
            Path(f"training-{trainer.strategy.process_rank}").touch()
            if len(list(Path().glob("training-*"))) < 6:
                time.sleep(2)


class Accuse(pl.Callback):
    """Makes ranks testify, in every exchange, that others have sent a wrong gradient."""

    def __init__(self, pairs):
        self.pairs = pairs

    def on_train_start(self, trainer, module):
        victims = [victim for accuser, victim in self.pairs if accuser == trainer.strategy.process_rank]

        def testify(take_testimony):
            return tuple(Fault(victim, "gradient", trainer.global_step) for victim in victims)

        if victims:
            runtime = trainer.strategy._runtime
            runtime.patches.wrap(runtime.faults, "take_testimony", testify)


def main():
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--liars", type=int, nargs="+", help="ranks that lie in their gradients and on the wire")
    parser.add_argument("--pause", type=int, nargs="+", default=[], help="steps to wait before")
    parser.add_argument("--dawdle", type=int, help="the step after which to slow down")
    parser.add_argument("--heartbeat-timeout", type=float)
    parser.add_argument("--absent", help="a host that never joins")
    parser.add_argument("--accuse", type=json.loads, help="a JSON list of [accuser, victim] ranks")
    parser.add_argument("--note", action="append", help="text to record as it arrives")
    parser.add_argument("--view", default="processes")
    parser.add_argument("--records", help="the folder for records, if the hosts have no common working directory")
    options, arguments = parser.parse_known_args()
    os.chdir(options.records or ".")

    callbacks = [Record(), Pause(options.pause)]
    if options.dawdle:
        callbacks.append(Dawdle(options.dawdle))
    if options.liars:
        callbacks += [Adversary(ranks=options.liars, target=target) for target in ("gradient", "protocol")]
    if options.accuse:
        callbacks.append(Accuse(options.accuse))
    if options.note:
        publish(f"notes-{os.environ['RANK']}", notes=options.note)
    if socket.gethostname() == options.absent:
        signal.pause()
    strategy = partial(DracoStrategy, view=options.view)
    if options.heartbeat_timeout:
        strategy = partial(strategy, heartbeat_timeout=timedelta(seconds=options.heartbeat_timeout))
    EXAMPLE["main"].__globals__["DracoStrategy"] = strategy
    Path(f"start-{os.environ.get('RANK') or os.environ['SLURM_PROCID']}.{os.getpid()}").touch()
    EXAMPLE["main"](arguments, callbacks)


if __name__ == "__main__":
    main()
