"""Classify scikit-learn's digits on several hosts, and go on from the last checkpoint if there is one.

Start it with ``sbatch train.sbatch``, with ``host.sh`` or ``torchrun.sh`` on every host, or with ``draco-ec2 up``.
"""

import argparse
import hashlib
import os
from collections.abc import Sequence
from datetime import timedelta

import fsspec
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_draco import DracoStrategy, FaultMonitor

TRAINING_IMAGES = 1536


class Classifier(pl.LightningModule):
    """A perceptron with two hidden layers, for images of 8 x 8 pixels, which it trains on with added noise."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(64, width),
            nn.BatchNorm1d(width),
            nn.ReLU(),
            nn.Dropout(0.1),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, 10),
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        images, labels = batch
        loss = nn.functional.cross_entropy(self(images + 0.1 * torch.randn_like(images)), labels)
        self.log("loss", loss, on_step=False, on_epoch=True, sync_dist=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9)


def cluster_shape() -> tuple[int, int]:
    """Return the number of hosts and of ranks on this one, as the launcher set them."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        return int(os.environ["GROUP_WORLD_SIZE"]), int(os.environ["LOCAL_WORLD_SIZE"])
    if "SLURM_NTASKS_PER_NODE" in os.environ:
        return int(os.environ["SLURM_NNODES"]), int(os.environ["SLURM_NTASKS_PER_NODE"])
    raise SystemExit("Start this with train.sbatch, host.sh, torchrun or draco-ec2. SLURM needs --ntasks-per-node.")


def newest_checkpoint(folder: str) -> str | None:
    """Return the newest checkpoint in a folder or under a URL.

    Lightning's ``ckpt_path="last"`` overlooks the checkpoint of a SLURM requeue, and drops a URL's ``s3://``.
    """
    filesystem, path = fsspec.core.url_to_fs(folder)
    found = [name for name in filesystem.find(path, maxdepth=1) if name.endswith(".ckpt")]
    return f"{folder}/{os.path.basename(max(found, key=filesystem.modified))}" if found else None


def fingerprint(model: nn.Module) -> str:
    """Return a digest of the weights, by which two runs can be compared bit for bit."""
    weights = nn.utils.parameters_to_vector(model.parameters()).detach().cpu()
    return hashlib.sha256(weights.numpy().tobytes()).hexdigest()[:16]


def main(argv: Sequence[str] | None = None, callbacks: Sequence[pl.Callback] = ()) -> None:
    """Train, and print the accuracy on the held-out images."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", default=os.environ.get("DRACO_OUTPUT", "results"), help="a folder or URL that all hosts can read"
    )
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--width", type=int, default=128, help="of the hidden layers")
    parser.add_argument("--max-adversaries", type=int, default=1, help="the number of faulty hosts to tolerate")
    parser.add_argument("--timeout", type=float, default=600, help="seconds to wait for a host that is late")
    options = parser.parse_args(argv)
    output = options.output.rstrip("/")
    hosts, ranks_per_host = cluster_shape()

    pl.seed_everything(0, verbose=False)
    pixels, targets = load_digits(return_X_y=True)
    images, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(targets)
    data = TensorDataset(images[:TRAINING_IMAGES], labels[:TRAINING_IMAGES])
    model = Classifier(options.width)

    trainer = pl.Trainer(
        strategy=DracoStrategy(
            max_adversaries=options.max_adversaries,
            fault_domain="host",
            strict_resume=True,  # nobody reads a restarted job's warnings in time
            timeout=timedelta(seconds=options.timeout),
        ),
        num_nodes=hosts,
        devices=ranks_per_host,
        max_epochs=options.epochs,
        default_root_dir=output,
        callbacks=[FaultMonitor(), ModelCheckpoint(output, filename="last", enable_version_counter=False), *callbacks],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, DataLoader(data, batch_size=64, shuffle=True), ckpt_path=newest_checkpoint(output))

    if trainer.is_global_zero:
        with torch.no_grad():
            guesses = model.cpu().eval()(images[TRAINING_IMAGES:]).argmax(dim=1)
        accuracy = (guesses == labels[TRAINING_IMAGES:]).float().mean().item()
        print(f"Finished: step {trainer.global_step}, accuracy {accuracy:.3f}, weights {fingerprint(model)}")
        if "loss" in trainer.callback_metrics:
            print(f"The last epoch's loss: {trainer.callback_metrics['loss'].item()}")


if __name__ == "__main__":
    main()
