"""Choose DRACO, and set its options, from LightningCLI's command line or from YAML.

The one line that a project adds is ``import lightning_draco``::

    python cli.py fit --trainer.strategy=draco --trainer.accelerator=cpu --trainer.devices=3 --trainer.max_epochs=2
    python cli.py fit --config cli.yaml
"""

import torch
from pytorch_lightning import LightningDataModule, LightningModule
from pytorch_lightning.cli import LightningCLI
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, random_split

import lightning_draco  # noqa: F401  (registers "draco" and the other names)


class Classifier(LightningModule):
    """A small network for 8 x 8 images of digits.

    Args:
        hidden_size: The width of the hidden layer.
        learning_rate: The step size of SGD.
    """

    def __init__(self, hidden_size: int = 128, learning_rate: float = 0.1) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(nn.Linear(64, hidden_size), nn.ReLU(), nn.Dropout(0.1), nn.Linear(hidden_size, 10))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        return nn.functional.cross_entropy(self.net(images), labels)

    def validation_step(self, batch: list[Tensor]) -> None:
        images, labels = batch
        self.log("accuracy", (self.net(images).argmax(1) == labels).float().mean(), prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=self.hparams["learning_rate"], momentum=0.9)


class Digits(LightningDataModule):
    """The handwritten digits that come with scikit-learn.

    Args:
        batch_size: The samples in one shard's batch.
    """

    def __init__(self, batch_size: int = 32) -> None:
        super().__init__()
        self.batch_size = batch_size
        images, labels = load_digits(return_X_y=True)
        digits = TensorDataset(torch.tensor(images, dtype=torch.float32) / 16, torch.tensor(labels))
        self.train_set, self.val_set = random_split(digits, [0.8, 0.2], torch.Generator().manual_seed(0))

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.train_set, batch_size=self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.val_set, batch_size=self.batch_size)


if __name__ == "__main__":
    LightningCLI(Classifier, Digits)
