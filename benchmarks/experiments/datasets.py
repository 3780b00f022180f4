"""The paper's three data sets, as tensors in memory that forked ranks share."""

from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset
from torchvision.datasets import CIFAR10, MNIST
from torchvision.transforms import v2

from benchmarks.models import VOCABULARY_SIZE

_REVIEWS_URL = "https://www.cs.cornell.edu/people/pabo/movie-review-data/rt-polaritydata.tar.gz"
_SENTENCE_LENGTH = 60
_PADDING, _UNKNOWN = 0, 1


class AugmentedImages(TensorDataset):
    """Images that are cropped and flipped at random each time that they are read."""

    augment = v2.Compose([v2.RandomCrop(32, padding=4), v2.RandomHorizontalFlip()])

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        image, label = super().__getitem__(index)
        return self.augment(image), label


def _mnist(folder: Path, train: bool) -> TensorDataset:
    split = MNIST(folder, train=train, download=True)
    return TensorDataset(split.data.unsqueeze(1).float().div_(255).sub_(0.1307).div_(0.3081), split.targets)


def _cifar10(folder: Path, train: bool) -> TensorDataset:
    files = sorted((folder / "cifar-10-batches-bin").glob("data_batch_*.bin" if train else "test_batch.bin"))
    if files:
        records = torch.from_numpy(np.concatenate([np.fromfile(file, np.uint8).reshape(-1, 3073) for file in files]))
        images, labels = records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0].long()
    else:
        split = CIFAR10(folder, train=train, download=True)
        images, labels = torch.from_numpy(split.data).permute(0, 3, 1, 2).contiguous(), torch.tensor(split.targets)
    return (AugmentedImages if train else TensorDataset)(images.float().div_(255).sub_(0.47).div_(0.25), labels)


def _movie_review(folder: Path, train: bool) -> TensorDataset:
    """The data set has no split of its own, so a fixed random tenth is held out."""
    examples = []
    for label, polarity in enumerate(["neg", "pos"]):
        file = folder / "rt-polaritydata" / f"rt-polarity.{polarity}"
        if not file.is_file():
            raise FileNotFoundError(f"{file} is missing: unpack {_REVIEWS_URL} into {folder}")
        examples += [(line.split(), label) for line in file.read_text("cp1252").split("\n") if line.strip()]
    examples = [examples[index] for index in np.random.default_rng(0).permutation(len(examples))]
    held_out, training = examples[: len(examples) // 10], examples[len(examples) // 10 :]
    common = Counter(word for words, _ in training for word in words).most_common(VOCABULARY_SIZE - 2)
    vocabulary = {word: index for index, (word, _) in enumerate(common, start=2)}

    def encode(words: list[str]) -> list[int]:
        return ([vocabulary.get(word, _UNKNOWN) for word in words] + [_PADDING] * _SENTENCE_LENGTH)[:_SENTENCE_LENGTH]

    split = training if train else held_out
    return TensorDataset(torch.tensor([encode(words) for words, _ in split]), torch.tensor([y for _, y in split]))


@cache
def load(name: str, folder: Path) -> tuple[TensorDataset, TensorDataset]:
    """Return a data set's training and test splits. MNIST and CIFAR-10 are downloaded if they aren't in the folder."""
    read = {"MNIST": _mnist, "CIFAR-10": _cifar10, "Movie Review": _movie_review}[name]
    return read(folder, train=True), read(folder, train=False)
