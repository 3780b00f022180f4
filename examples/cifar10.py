"""Train ResNet-18 on CIFAR-10, with torchvision's augmentation and torchmetrics.

The random crops and flips need no care: the ranks of a group draw the same ones. Both of these runs end with the same
digest of the weights and BatchNorm statistics::

    python cifar10.py --max-steps 100
    python cifar10.py --max-steps 100 --attack reversed_gradient
"""

import argparse
import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from torchmetrics.classification import MulticlassAccuracy
from torchvision.datasets import CIFAR10
from torchvision.models import resnet18
from torchvision.transforms import v2

from lightning_draco import Adversary, DracoStrategy, FaultMonitor

ATTACKS = ["reversed_gradient", "constant", "gaussian", "bit_flip", "nan", "alie", "inner_product"]
NORMALIZE = [v2.ToImage(), v2.ToDtype(torch.float32, scale=True), v2.Normalize([0.49, 0.48, 0.45], [0.25, 0.24, 0.26])]
AUGMENT = [v2.RandomCrop(32, padding=4), v2.RandomHorizontalFlip()]


class BinaryCIFAR10(Dataset):
    """CIFAR-10's binary distribution, which torchvision doesn't read: each record is a label and 3,072 pixels."""

    def __init__(self, folder: Path, train: bool, transform: Callable[[Tensor], Tensor]) -> None:
        pattern = "data_batch_*.bin" if train else "test_batch.bin"
        files = sorted(folder.glob(pattern))
        if not files:
            raise FileNotFoundError(f"{folder} has no {pattern}. Add it, or remove the folder to download CIFAR-10.")
        self.records = torch.from_numpy(np.concatenate([np.fromfile(f, np.uint8).reshape(-1, 3073) for f in files]))
        self.transform = transform

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        record = self.records[index]
        return self.transform(record[1:].view(3, 32, 32)), int(record[0])


class CIFAR10Data(pl.LightningDataModule):
    """CIFAR-10 from the folder's ``cifar-10-batches-bin`` if there is one, and through torchvision otherwise."""

    def __init__(self, folder: Path, batch_size: int, workers: int) -> None:
        super().__init__()
        self.folder = folder
        self.binary = folder / "cifar-10-batches-bin"
        self.batch_size = batch_size
        self.workers = workers

    def prepare_data(self) -> None:
        if not self.binary.is_dir():
            CIFAR10(self.folder, download=True)

    def train_dataloader(self) -> DataLoader:
        return self._loader(train=True, transform=v2.Compose(AUGMENT + NORMALIZE))

    def test_dataloader(self) -> DataLoader:
        return self._loader(train=False, transform=v2.Compose(NORMALIZE))

    def _loader(self, train: bool, transform: v2.Transform) -> DataLoader:
        if self.binary.is_dir():
            dataset = BinaryCIFAR10(self.binary, train, transform)
        else:
            dataset = CIFAR10(self.folder, train, transform)
        return DataLoader(dataset, batch_size=self.batch_size, shuffle=train, num_workers=self.workers)


class Classifier(pl.LightningModule):
    """ResNet-18 with the stem for 32 x 32 images: 11,173,962 parameters."""

    def __init__(self, learning_rate: float) -> None:
        super().__init__()
        self.net = resnet18(num_classes=10)
        self.net.conv1 = nn.Conv2d(3, 64, 3, padding=1, bias=False)
        self.net.maxpool = nn.Identity()
        self.learning_rate = learning_rate
        self.accuracy = MulticlassAccuracy(10, average="micro")

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        loss = nn.functional.cross_entropy(self.net(images), labels)
        self.log("loss", loss, prog_bar=True)
        return loss

    def test_step(self, batch: list[Tensor]) -> None:
        images, labels = batch
        self.accuracy.update(self.net(images).argmax(1), labels)
        self.log("accuracy", self.accuracy)

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.SGD(self.parameters(), lr=self.learning_rate, momentum=0.9, weight_decay=5e-4)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.learning_rate, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def digest(model: nn.Module) -> str:
    """Return a short hash of every bit of the model's state."""
    return hashlib.sha256(b"".join(t.cpu().numpy().tobytes() for t in model.state_dict().values())).hexdigest()[:16]


def parse_args() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="holds CIFAR-10, or receives it")
    parser.add_argument("--code", choices=["repetition", "cyclic"], default="repetition")
    parser.add_argument("--max-adversaries", type=int, default=1, help="ranks tolerated, and ranks that attack")
    parser.add_argument("--attack", choices=ATTACKS, help="made by ranks drawn anew at each step (default: none)")
    parser.add_argument("--devices", type=int, default=3, help="ranks on each node")
    parser.add_argument("--num-nodes", type=int, default=1)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--batch-size", type=int, default=128, help="samples in one shard's batch")
    parser.add_argument("--workers", type=int, default=0, help="loader processes of each rank")
    parser.add_argument("--learning-rate", type=float, default=0.1)
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--max-steps", type=int, default=-1)
    parser.add_argument("--test-batches", type=int, help="test on this many batches (default: all)")
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def main() -> None:
    """Train, test and print the result."""
    args = parse_args()
    pl.seed_everything(args.seed, workers=True)
    monitor = FaultMonitor()
    adversaries = [Adversary(args.attack, count=args.max_adversaries)] if args.attack else []
    trainer = pl.Trainer(
        strategy=DracoStrategy(max_adversaries=args.max_adversaries, code=args.code),
        accelerator=args.accelerator,
        devices=args.devices,
        num_nodes=args.num_nodes,
        callbacks=[monitor, *adversaries],
        max_epochs=args.epochs,
        max_steps=args.max_steps,
        limit_test_batches=args.test_batches,
        logger=False,
        enable_checkpointing=False,
    )
    model = Classifier(args.learning_rate)
    data = CIFAR10Data(args.data_dir, args.batch_size, args.workers)
    trainer.fit(model, datamodule=data)
    trainer.print(f"Lies caught: {sum(monitor.counts.values())}\nWeights: {digest(model)}")
    for result in trainer.test(model, datamodule=data, verbose=False):
        trainer.print(f"Test accuracy: {result['accuracy']:.2%}")


if __name__ == "__main__":
    main()
