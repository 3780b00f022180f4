"""The run behind the report in the docs: ``python -m tests.report.story FOLDER`` writes its events there."""

import random
import sys
from pathlib import Path

import torch

from lightning_draco import DracoStrategy, FaultMonitor
from tests.ranks import run
from tests.state.glitches import Glitch
from tests.training import Classifier, loader, make_trainer

STEPS = 600


class Ailing(Classifier):
    """Rank 3 miscomputes ever more often, rank 4 has one weight flipped, and rank 0 picks samples to log."""

    def training_step(self, batch, batch_idx):
        rank, step = self.global_rank, self.global_step
        if rank == 0 and step % 100 == 50:
            torch.randperm(4)
        if (rank, step) == (4, 180):
            Glitch(rank, step, "weight", bit=22).hit(self.net[0].weight)
        hidden = self.net[0](batch[0])
        if rank == 3 and random.Random(step).random() < 0.25 * (step / STEPS) ** 3:
            Glitch(rank, step, "activation", bit=22, seed=step).hit(hidden)
        return torch.nn.functional.cross_entropy(self.net[1:](hidden), batch[1])


def record(folder):
    def scenario(rank):
        monitor = FaultMonitor(folder / "draco-faults.jsonl")
        trainer = make_trainer(DracoStrategy(seed=1), callbacks=monitor, max_epochs=-1, max_steps=STEPS)
        trainer.fit(Ailing(noisy=True), loader())

    run(scenario, 6, nodes=3)


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
