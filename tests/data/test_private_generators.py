"""Generators that a dataset, its transforms or the module hold for themselves."""

import random
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, Sampler, Subset

from lightning_draco import Adversary
from lightning_draco.data.generators import find_generators
from lightning_draco.data.private import PrivateGenerators
from tests.ranks import errors, run
from tests.training import Classifier, Points, same_bits, train, train_ddp

SHORT = {"max_epochs": 2, "limit_train_batches": 3}


class Noise:
    """One generator of each kind."""

    def __init__(self, seed=None):
        self.python, self.old = random.Random(seed), np.random.RandomState(seed)
        self.others = {"numpy": np.random.default_rng(seed), "torch": torch.Generator()}
        self.others["torch"].seed() if seed is None else self.others["torch"].manual_seed(seed)

    def __call__(self, inputs):
        shift = self.python.random() + self.old.rand() + self.others["numpy"].random()
        return inputs + 0.1 * (shift + torch.rand(8, generator=self.others["torch"]))


class Transformed(Points):
    def __init__(self, transform):
        super().__init__()
        self.transforms = [transform]

    def __getitem__(self, index):
        return self.transforms[0](self.inputs[index]), self.labels[index]


class Streamed(IterableDataset):
    def __init__(self):
        self.data = Transformed(Noise())

    def __iter__(self):
        return (self.data[index] for index in range(12))


class Shuffling(Sampler):
    def __init__(self):
        self.dice = random.Random()

    def __len__(self):
        return 48

    def __iter__(self):
        return iter(self.dice.sample(range(48), 48))


class Noisy(Classifier):
    def __init__(self, seed=None):
        super().__init__()
        self.noise, self.drawn = Noise(seed), []

    def training_step(self, batch, batch_idx):
        self.drawn.append(self.noise(torch.zeros(8)).sum().item())
        return self.loss((self.noise(batch[0]), batch[1]))


def noisy_loader(seed=None, **options):
    return DataLoader(Subset(Transformed(Noise(seed)), range(48)), batch_size=4, **options)


def albumented():
    import albumentations

    pipeline = albumentations.Compose(
        [albumentations.HorizontalFlip(), albumentations.OneOf([albumentations.GaussNoise()])]
    )
    return DataLoader(Transformed(lambda x: torch.tensor(pipeline(image=x.view(2, 4, 1).numpy())["image"].ravel())), 4)


UNSEEDED = {
    "dataset": lambda: {"data": noisy_loader()},
    "workers": lambda: {"data": noisy_loader(num_workers=2)},
    "stream": lambda: {"data": DataLoader(Streamed(), 4)},
    "sampler": lambda: {"data": DataLoader(Points(), 4, sampler=Shuffling())},
    "module": lambda: {"model": Noisy()},
    "albumentations": lambda: {"data": albumented()},
}


def train_twice(name, **options):
    def once(*liars):
        return train(*liars, **({"model": Classifier()} | UNSEEDED[name]()), trainer=SHORT, **options)

    return once(), once(Adversary(ranks=[1]))


@pytest.fixture(scope="module")
def unseeded():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NO_ALBUMENTATIONS_UPDATE", "1")  # or it asks the internet for its latest version
        import albumentations  # noqa: F401 (once, and not in each rank)

    return run(lambda rank: {name: train_twice(name) for name in UNSEEDED}, 3)


@pytest.mark.parametrize("name", UNSEEDED)
def test_unseeded_generators_train_name_nobody_and_follow_from_the_runs_seed(unseeded, name):
    for found in unseeded:
        clean, attacked = found[name]
        assert (clean.counts, set(attacked.counts)) == ({}, {1})
        assert same_bits(attacked.state, clean.state)


@pytest.mark.slow
def test_the_cyclic_code_takes_them_too():
    def scenario(rank):
        cases = [*(UNSEEDED[name]() for name in ("workers", "sampler", "module")), {"data": noisy_loader(seed=1)}]
        return [train(**({"model": Classifier()} | case), trainer=SHORT, code="cyclic").counts for case in cases]

    assert run(scenario, 3) == [[{}] * 4] * 3


def test_left_alone_they_stop_the_job(monkeypatch):
    monkeypatch.setattr(PrivateGenerators, "_settle", lambda self, generators, shard: None)
    assert all("No quorum" in error for error in errors(lambda rank: train(data=noisy_loader()), 3))


class Previewing(Classifier):
    def on_train_epoch_start(self):
        if self.global_rank == 0:
            self.trainer.train_dataloader.dataset[0]


@pytest.mark.slow
def test_seeded_generators_draw_what_they_do_under_ddp_and_unseeded_ones_differ_between_shards():
    def scenario(rank):
        seeded = train(model=Noisy(seed=1), data=noisy_loader(seed=2), trainer=SHORT)
        train(model=(unseeded := Noisy()), trainer=SHORT)
        previews = [
            train(model=kind(), data=noisy_loader(2, num_workers=1), trainer=SHORT) for kind in (Classifier, Previewing)
        ]
        return seeded.state, unseeded.drawn, previews

    results = run(scenario, 6)
    ddp = run(lambda rank: train_ddp(model=Noisy(seed=1), data=noisy_loader(seed=2), trainer=SHORT), 2)[0]
    for rank, (state, drawn, (plain, previewed)) in enumerate(results):
        assert same_bits(state, ddp)
        assert drawn == results[rank % 2][1]
        assert (same_bits(previewed.state, plain.state), previewed.counts) == (True, {})
    assert len({*results[0][1], *results[1][1]}) == 12


class Reseeding(Noisy):
    def on_train_epoch_start(self):
        self.noise.python.seed(0)
        self.drawn = [self.noise.python.random()]

    def on_train_batch_end(self, *_):
        if self.global_rank == 0:
            self.trainer.train_dataloader.dataset[0]

    def training_step(self, batch, batch_idx):
        self.drawn.append(self.noise.python.random())
        return self.loss(batch)


def test_the_scripts_own_later_seed_holds_and_rank_zero_may_look_at_samples():
    def scenario(rank):
        counts = train(model=(model := Reseeding()), data=noisy_loader(), trainer=SHORT).counts
        return model.drawn, counts

    dice = random.Random(0)
    assert run(scenario, 3) == [([dice.random() for _ in range(4)], {})] * 3


GLOBAL = random.Random()


class Hiding:
    __slots__ = ("slot", "others", "unset")
    of_the_class = np.random.default_rng()

    def draw(self):
        return GLOBAL.random() + random.random()


def test_generators_are_found_wherever_code_can_reach_them():
    enclosed, holder = random.Random(), Hiding()
    holder.slot = random.Random()
    samples = [(f"{index}.png", index) for index in range(1_000_000)]
    bound = partial(print, file=np.random.RandomState())
    holder.others = [lambda: enclosed.random(), bound, holder, samples, random.SystemRandom(), torch.default_generator]
    assert set(find_generators(holder)) == {
        *(".slot", ".others[0].enclosed", ".others[1].keywords['file']", ".of_the_class", ".draw.GLOBAL")
    }
