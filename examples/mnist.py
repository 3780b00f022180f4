"""Train the DRACO paper's two MNIST models with any method, under any attack.

Runs with the repetition code end with the same digest of the weights, attacked or not::

    python mnist.py --devices 6
    python mnist.py --devices 6 --attack reversed_gradient
    python mnist.py --devices 6 --attack reversed_gradient --method mean
    python mnist.py --devices 5 --attack alie --method cyclic --max-adversaries 2 --model lenet
"""

import argparse
import hashlib
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy
from torchvision.datasets import MNIST

from lightning_draco import Adversary, DracoStrategy, FaultMonitor, RedundantDataModule

# Each method is a code and an aggregator.
METHODS = {
    "repetition": ("repetition", "mean"),
    "cyclic": ("cyclic", "mean"),
    "detox": ("repetition", "median"),
    "mean": ("none", "mean"),
    "geometric_median": ("none", "geometric_median"),
    "median": ("none", "median"),
    "trimmed_mean": ("none", "trimmed_mean"),
    "krum": ("none", "krum"),
}
ATTACKS = ["reversed_gradient", "constant", "gaussian", "bit_flip", "nan", "alie", "inner_product"]


def fully_connected() -> nn.Module:
    """Return the paper's FC network, of 1,033,510 parameters."""
    hidden = [nn.Linear(784, 800), nn.ReLU(), nn.Linear(800, 500), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(500, 10))


def lenet() -> nn.Module:
    """Return the paper's LeNet, of 431,080 parameters."""
    features = [nn.Conv2d(1, 20, 5), nn.MaxPool2d(2), nn.ReLU(), nn.Conv2d(20, 50, 5), nn.MaxPool2d(2), nn.ReLU()]
    return nn.Sequential(*features, nn.Flatten(), nn.Linear(800, 500), nn.ReLU(), nn.Linear(500, 10))


MODELS = {"fc": fully_connected, "lenet": lenet}


class Classifier(pl.LightningModule):
    """Trains a network with SGD and a one-cycle schedule."""

    def __init__(self, net: nn.Module, learning_rate: float) -> None:
        super().__init__()
        self.net = net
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
        optimizer = torch.optim.SGD(self.parameters(), lr=self.learning_rate, momentum=0.9)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.learning_rate, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class MNISTData(pl.LightningDataModule):
    """MNIST from a folder, downloaded into it if it isn't there."""

    def __init__(self, folder: Path, batch_size: int) -> None:
        super().__init__()
        self.folder = folder
        self.batch_size = batch_size

    def prepare_data(self) -> None:
        MNIST(self.folder, download=True)

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self._load(train=True), batch_size=self.batch_size, shuffle=True)

    def test_dataloader(self) -> DataLoader:
        return DataLoader(self._load(train=False), batch_size=500)

    def _load(self, train: bool) -> TensorDataset:
        split = MNIST(self.folder, train=train)
        return TensorDataset(split.data.unsqueeze(1).float().div_(255).sub_(0.1307).div_(0.3081), split.targets)


def digest(model: nn.Module) -> str:
    """Return a short hash of every bit of the model's state."""
    return hashlib.sha256(b"".join(t.cpu().numpy().tobytes() for t in model.state_dict().values())).hexdigest()[:16]


def parse_args() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="holds MNIST/raw, or receives it")
    parser.add_argument("--model", choices=MODELS, default="fc")
    parser.add_argument("--method", choices=METHODS, default="repetition", help="'mean' is no defence")
    parser.add_argument("--max-adversaries", type=int, default=1, help="ranks tolerated, and ranks that attack")
    parser.add_argument("--attack", choices=ATTACKS, help="made by ranks drawn anew at each step (default: none)")
    parser.add_argument("--devices", type=int, default=3, help="ranks on each node")
    parser.add_argument("--num-nodes", type=int, default=1)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--start-method", choices=["popen", "spawn", "fork"], default="popen")
    parser.add_argument("--global-batch-size", type=int, default=240, help="samples a step, whatever the method")
    parser.add_argument("--learning-rate", type=float, default=0.1)
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--max-steps", type=int, default=-1)
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def main() -> None:
    """Train, test and print the result."""
    args = parse_args()
    if args.start_method == "fork":
        torch.set_num_threads(1)  # A process that has used several threads can't fork safely.
    pl.seed_everything(args.seed)
    code, aggregator = METHODS[args.method]
    strategy = DracoStrategy(
        max_adversaries=0 if args.method == "mean" else args.max_adversaries,
        code=code,
        aggregator=aggregator,
        start_method=args.start_method,
    )
    callbacks: list[pl.Callback] = [FaultMonitor()]
    if args.attack:
        callbacks.append(Adversary(args.attack, count=args.max_adversaries))
    trainer = pl.Trainer(
        strategy=strategy,
        accelerator=args.accelerator,
        devices=args.devices,
        num_nodes=args.num_nodes,
        callbacks=callbacks,
        max_epochs=args.epochs,
        max_steps=args.max_steps,
        logger=False,
        enable_checkpointing=False,
    )
    model = Classifier(MODELS[args.model](), args.learning_rate)
    data = MNISTData(args.data_dir, args.global_batch_size)
    trainer.fit(model, datamodule=RedundantDataModule(data, global_batch_size=args.global_batch_size))
    (result,) = trainer.test(model, datamodule=data, verbose=False)
    trainer.print(f"Test accuracy: {result['accuracy']:.2%}\nWeights: {digest(model)}")


if __name__ == "__main__":
    main()
