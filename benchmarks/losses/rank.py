"""One rank of a job that trains until it is killed. Run as a module, it is that rank in a fresh interpreter."""

import json
import os
import socket
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
from torch.utils.data import DataLoader

from benchmarks.launch import bare_trainer, use_one_thread
from benchmarks.models import MODELS, count_parameters
from benchmarks.speed.job import IMAGE_SHAPES, Classifier, RandomImages
from lightning_draco import DracoStrategy

LANES = 3
_BATCH_SIZE = 32
_SAMPLES = 60_000


@dataclass(frozen=True)
class Case:
    """What trains.

    Attributes:
        model: A name in ``MODELS``.
        hosts: 1, or one for each lane. They are all this machine, under different names.
        ranks: How many, over all hosts.
    """

    model: str
    hosts: int
    ranks: int

    def __str__(self) -> str:
        layout = f"{self.ranks} ranks" if self.hosts == 1 else f"{self.hosts} hosts × {self.ranks // self.hosts}"
        return f"{self.model}, {layout}"

    @property
    def state_bytes(self) -> int:
        """The size of one rank's weights and momentum, in float32."""
        return 2 * 4 * count_parameters(self.model)

    def lane(self, index: int) -> range:
        """Return a lane's ranks."""
        size = self.ranks // LANES
        return range(index * size, (index + 1) * size)


class Step(NamedTuple):
    """A finished step: its number, its end on the clock that all processes share, and the lanes that took part."""

    number: int
    end: float
    lanes: int


class _Recorder(pl.Callback):
    """Appends a line for each step at once, since the process may be killed at any time."""

    def __init__(self, path: Path, checkpoint: Path, save_at: int | None) -> None:
        self.path = path
        self.checkpoint = checkpoint
        self.save_at = save_at
        self.parent = os.getppid()

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if os.getppid() != self.parent:  # The benchmark was killed, and nothing else would end this fit.
            os._exit(1)
        if trainer.global_step == self.save_at:
            trainer.save_checkpoint(self.checkpoint)
        step = Step(trainer.global_step, time.monotonic(), trainer.strategy._runtime.presence.attendance.lanes_present)
        with self.path.open("a") as file:
            file.write(f"{json.dumps(step)}\n")


def train(case: Case, rank: int, port: int, folder: Path, checkpoint: Path, save_at: int | None) -> None:
    """Train with the strategy's defaults, as a rank that an external launcher has started.

    Args:
        case: What to train.
        rank: This process's.
        port: The job's ``MASTER_PORT``.
        folder: The job's ``default_root_dir``, where ``<rank>.steps`` goes.
        checkpoint: The job resumes from this file if it exists.
        save_at: The step after which that file is saved, if any.
    """
    use_one_thread()
    host, local_rank = divmod(rank, case.ranks // case.hosts)
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), GLOO_SOCKET_IFNAME=socket.if_indextoname(1))
    os.environ.update(NODE_RANK=str(host), LOCAL_RANK=str(local_rank))
    socket.gethostname = lambda: f"host-{host}"
    pl.seed_everything(0)
    build, data = MODELS[case.model]
    trainer = bare_trainer(
        strategy=DracoStrategy(),
        devices=case.ranks // case.hosts,
        num_nodes=case.hosts,
        max_epochs=-1,
        default_root_dir=folder,
        callbacks=[_Recorder(folder / f"{rank}.steps", checkpoint, save_at)],
    )
    loader = DataLoader(RandomImages(IMAGE_SHAPES[data], _SAMPLES), batch_size=_BATCH_SIZE)
    trainer.fit(Classifier(build()), loader, ckpt_path=checkpoint if checkpoint.exists() else None)


if __name__ == "__main__":
    _case, _rank, _port, _folder, _checkpoint, _save_at = json.loads(sys.argv[1])
    train(Case(*_case), _rank, _port, Path(_folder), Path(_checkpoint), _save_at)
