"""Train on scikit-learn's digits four times: clean, attacked with no defence, attacked under DRACO, and with a crash.

Run it with ``python quickstart.py``. It needs scikit-learn, downloads nothing and writes nothing.
"""

import logging
import os
import signal
import sys
import warnings

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from lightning_draco import Adversary, DracoStrategy, FaultMonitor

RANKS = 3
EPOCHS = 8
CRASH_STEP = 100
# Unlike the default launcher, both of these let one script call `fit` several times with new Trainers.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


class Classifier(pl.LightningModule):
    """An ordinary module: nothing in it knows about DRACO."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.1), nn.Linear(128, 10))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        return nn.functional.cross_entropy(self.net(images), labels)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9)


class Crash(pl.Callback):
    """Kills rank 0 in the middle of a step, as ``kill -9`` does."""

    def on_before_backward(self, trainer: pl.Trainer, pl_module: pl.LightningModule, loss: Tensor) -> None:
        if trainer.global_rank == 0 and trainer.global_step == CRASH_STEP:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


def train(loader: DataLoader, max_adversaries: int, callbacks: list[pl.Callback]) -> Classifier:
    """Train a new model, from the same seed each time, in ``RANKS`` processes."""
    pl.seed_everything(0, verbose=False)
    model = Classifier()
    trainer = pl.Trainer(
        strategy=DracoStrategy(max_adversaries=max_adversaries, start_method=START_METHOD),
        accelerator="cpu",
        devices=RANKS,
        callbacks=callbacks,
        max_epochs=EPOCHS,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, loader)
    return model


@torch.no_grad()
def accuracy(model: Classifier, images: Tensor, labels: Tensor) -> float:
    """Return the share of the images that the model labels correctly."""
    return (model.net.eval()(images).argmax(1) == labels).float().mean().item()


def main() -> None:
    """Run the four trainings and compare them."""
    torch.set_num_threads(1)  # A process that has used several threads can't fork safely.
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|`srun` command).*")
    warnings.filterwarnings("ignore", "The `Adversary` controls")  # The second run has no defence on purpose.

    images, labels = load_digits(return_X_y=True)
    digits = TensorDataset(torch.tensor(images, dtype=torch.float32) / 16, torch.tensor(labels))
    train_set, test_set = random_split(digits, [0.8, 0.2], torch.Generator().manual_seed(0))
    loader = DataLoader(train_set, batch_size=32, shuffle=True)

    print(f"[1/4] Training on {RANKS} honest ranks", flush=True)
    clean = train(loader, max_adversaries=1, callbacks=[])
    print("[2/4] At each step one rank sends -100 times its gradient, and nothing checks it", flush=True)
    undefended = train(loader, max_adversaries=0, callbacks=[Adversary("reversed_gradient")])
    print("[3/4] The same attack under DRACO", flush=True)
    monitor = FaultMonitor(events_path=os.devnull)
    defended = train(loader, max_adversaries=1, callbacks=[Adversary("reversed_gradient"), monitor])
    print(f"[4/4] Rank 0 is killed in step {CRASH_STEP}, under DRACO", flush=True)
    survived = train(loader, max_adversaries=1, callbacks=[Crash(), FaultMonitor(events_path=os.devnull)])

    print("\nTest accuracy")
    under_draco = {"attacked, DRACO": defended, "rank killed, DRACO": survived}
    for name, model in ({"clean": clean, "attacked, no defence": undefended} | under_draco).items():
        print(f"  {name:<22}{accuracy(model, *test_set[:]):6.1%}")
    print("Weights identical to the clean run's")
    for name, model in under_draco.items():
        print(f"  {name:<22}{all(map(torch.equal, clean.state_dict().values(), model.state_dict().values()))!s:>6}")
    print("Who lied:", ", ".join(f"rank {rank} in {steps} steps" for rank, steps in sorted(monitor.counts.items())))


if __name__ == "__main__":
    main()
