"""Replicas draw the same numbers; shards, epochs, batches and seeds draw different ones."""

import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.ranks import run
from tests.step.table import draco
from tests.training import Classifier, make_trainer


def draw():
    return torch.rand((), dtype=torch.float64).item(), np.random.rand(), random.random()


class Draws:
    def __len__(self):
        return 4

    def __getitem__(self, index):
        return draw()


class Drawing(Classifier):
    def __init__(self):
        super().__init__()
        self.own, self.shared = [], []

    def training_step(self, batch, batch_idx):
        self.own += [*batch, *draw()]
        return self.net(torch.ones(8)).sum()

    def on_train_batch_end(self, *_):
        self.shared += draw()
        if self.trainer.is_global_zero:
            draw()

    def on_train_epoch_end(self):
        self.shared += draw()


class FetchingAndDrawing(Drawing):
    def training_step(self, dataloader_iter):
        return super().training_step(next(dataloader_iter)[0], 0)


@pytest.fixture(scope="module")
def draws():
    def fit(seed, workers, kind=Drawing):
        model = kind()
        make_trainer(draco(seed=seed)).fit(model, DataLoader(Draws(), batch_size=None, num_workers=workers))
        return model.own, model.shared

    return list(
        zip(
            *run(lambda rank: [fit(1, 0), fit(1, 1), fit(2, 1, FetchingAndDrawing), fit(None, 0)], 6, timeout=500),
            strict=True,
        )
    )


@pytest.mark.slow
def test_replicas_draw_alike_and_hooks_draw_alike_on_all_ranks(draws):
    for ranks in draws:
        assert [own for own, _ in ranks] == [own for own, _ in ranks[:2]] * 3
        assert all(shared == ranks[0][1] for _, shared in ranks)


def test_no_number_comes_twice_in_other_shards_epochs_batches_or_seeds(draws):
    numbers = [number for ranks in draws[1:] for own, _ in ranks[:2] for number in own]
    assert len(set(numbers)) == len(numbers) == 3 * 2 * 2 * 2 * 6


def test_the_number_of_workers_changes_no_draw(draws):
    assert draws[0] == draws[1]
