"""Learn CIFAR-10's images without labels by SimCLR, whose loss compares each image with those of all ranks.

The module is written for DDP. Under ``"draco_ddp"`` six ranks are a DDP job of two, run three times over, so the
gather and ``world_size`` need no change. The first two runs end with the same digest of the weights::

    python simclr.py --max-steps 100
    python simclr.py --max-steps 100 --attack reversed_gradient
    python simclr.py --max-steps 100 --strategy ddp --devices 2
"""

import argparse
from pathlib import Path

import pytorch_lightning as pl
import torch
from cifar10 import ATTACKS, NORMALIZE, BinaryCIFAR10, digest
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchvision.datasets import CIFAR10
from torchvision.transforms import v2

from lightning_draco import Adversary, FaultMonitor

AUGMENT = v2.Compose(
    [
        v2.RandomResizedCrop(32, scale=(0.3, 1.0)),
        v2.RandomHorizontalFlip(),
        v2.RandomApply([v2.ColorJitter(0.4, 0.4, 0.4, 0.1)], p=0.8),
        v2.RandomGrayscale(p=0.2),
        *NORMALIZE,
    ]
)


def two_views(image: Tensor) -> tuple[Tensor, Tensor]:
    """Distort an image twice."""
    return AUGMENT(image), AUGMENT(image)


class UnlabelledCIFAR10(pl.LightningDataModule):
    """Pairs of views, from the folder's ``cifar-10-batches-bin`` if there is one, and through torchvision otherwise."""

    def __init__(self, folder: Path, global_batch_size: int, workers: int) -> None:
        super().__init__()
        self.folder = folder
        self.binary = folder / "cifar-10-batches-bin"
        self.global_batch_size = global_batch_size
        self.workers = workers

    def prepare_data(self) -> None:
        if not self.binary.is_dir():
            CIFAR10(self.folder, download=True)

    def train_dataloader(self) -> DataLoader:
        return self._loader(train=True)

    def test_dataloader(self) -> DataLoader:
        return self._loader(train=False)

    def _loader(self, train: bool) -> DataLoader:
        if self.binary.is_dir():
            dataset = BinaryCIFAR10(self.binary, train, two_views)
        else:
            dataset = CIFAR10(self.folder, train, two_views)
        batch_size = self.global_batch_size // self.trainer.world_size
        return DataLoader(dataset, batch_size=batch_size, shuffle=train, num_workers=self.workers)


class SimCLR(pl.LightningModule):
    """A small convolutional encoder and a projection head. Each view must pick its twin out of all ranks' views."""

    def __init__(self, learning_rate: float, temperature: float) -> None:
        super().__init__()
        blocks = [
            nn.Sequential(nn.Conv2d(inputs, outputs, 3, 2, padding=1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU())
            for inputs, outputs in [(3, 32), (32, 64), (64, 128), (128, 256)]
        ]
        self.encoder = nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten())
        self.head = nn.Sequential(nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 64))
        self.learning_rate = learning_rate
        self.temperature = temperature

    def compare(self, views: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the similarity of this rank's views to all ranks' views, and the column of each one's twin."""
        own = nn.functional.normalize(self.head(self.encoder(torch.cat(views))), dim=1)
        everyones = self.all_gather(own, sync_grads=True).reshape(-1, own.shape[1])
        columns = self.global_rank * len(own) + torch.arange(len(own), device=self.device)
        similarity = (own @ everyones.T / self.temperature).scatter(1, columns[:, None], -torch.inf)
        return similarity, columns.roll(len(own) // 2)

    def training_step(self, batch: list) -> Tensor:
        loss = nn.functional.cross_entropy(*self.compare(batch[0]))
        self.log("loss", loss, prog_bar=True)
        return loss

    def test_step(self, batch: list) -> None:
        similarity, twins = self.compare(batch[0])
        loss, found = nn.functional.cross_entropy(similarity, twins), (similarity.argmax(1) == twins).float().mean()
        self.log_dict({"test_loss": loss, "found": found}, batch_size=len(twins), sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=self.learning_rate)


def parse_args() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="holds CIFAR-10, or receives it")
    parser.add_argument("--strategy", choices=["draco_ddp", "ddp"], default="draco_ddp")
    parser.add_argument("--attack", choices=ATTACKS, help="made by a rank drawn anew at each step (default: none)")
    parser.add_argument("--devices", type=int, default=6, help="ranks on each node")
    parser.add_argument("--num-nodes", type=int, default=1)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--global-batch-size", type=int, default=256, help="images that are compared at each step")
    parser.add_argument("--workers", type=int, default=0, help="loader processes of each rank")
    parser.add_argument("--learning-rate", type=float, default=2e-3)
    parser.add_argument("--temperature", type=float, default=0.2)
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--max-steps", type=int, default=-1)
    parser.add_argument("--test-batches", type=int, help="test on this many batches (default: all)")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.attack and args.strategy == "ddp":
        parser.error("--attack needs --strategy draco_ddp")
    return args


def main() -> None:
    """Train, test and print the result."""
    args = parse_args()
    pl.seed_everything(args.seed, workers=True)
    monitor = FaultMonitor()
    adversaries = [Adversary(args.attack)] if args.attack else []
    trainer = pl.Trainer(
        strategy=args.strategy,
        accelerator=args.accelerator,
        devices=args.devices,
        num_nodes=args.num_nodes,
        callbacks=[] if args.strategy == "ddp" else [monitor, *adversaries],
        max_epochs=args.epochs,
        max_steps=args.max_steps,
        limit_test_batches=args.test_batches,
        logger=False,
        enable_checkpointing=False,
    )
    model = SimCLR(args.learning_rate, args.temperature)
    data = UnlabelledCIFAR10(args.data_dir, args.global_batch_size, args.workers)
    trainer.fit(model, datamodule=data)
    trainer.print(f"Lies caught: {sum(monitor.counts.values())}\nWeights: {digest(model)}")
    for result in trainer.test(model, datamodule=data, verbose=False):
        trainer.print(f"Test loss: {result['test_loss']:.3f}\nTwins found: {result['found']:.2%}")


if __name__ == "__main__":
    main()
