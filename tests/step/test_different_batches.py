"""When replicas get different batches, the error names the cause, or the likeliest one first."""

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset, random_split

from tests.data.loaders import Noting, Stream
from tests.step.table import Case, draco, play, run_each
from tests.training import Classifier, Points

UNSEEDED = "Each process has its own random split"
MAYBE_UNSEEDED = "If the data is split or shuffled at random before `fit`"
MAYBE_BY_RANK = "If the data is split by the process's rank"
DDP_VIEW = 'strategy="draco_ddp"'


class Transformed(Dataset):
    def __init__(self, subset):
        self.subset = subset

    def __len__(self):
        return len(self.subset)

    def __getitem__(self, index):
        return self.subset[index]


class SplitsInSetup(Classifier):
    def __init__(self):
        super().__init__()
        torch.seed()

    def setup(self, stage):
        self.part = random_split(Points(), [40, 8])[0]

    def train_dataloader(self):
        return DataLoader(self.part, batch_size=20)


def before_fit(make):
    def data(_):
        torch.seed()  # an earlier case has left the ranks' generators alike
        return DataLoader(make(), batch_size=4)

    return Case(data=data)


def in_hook(make, **options):
    return Case(lambda: Noting(lambda trainer: DataLoader(make(trainer), batch_size=4)), lambda _: None, options.copy)


def split():
    return random_split(Points(), [40, 8])[0]


def shuffled():
    return TensorDataset(*Points()[torch.randperm(48)])


def part_of_rank(trainer):
    order = torch.randperm(48, generator=torch.Generator().manual_seed(0))
    return Subset(Points(), order[dist.get_rank() :: 3].tolist())


# The case, the strategy's options, how the advice starts, what else it says, and what it doesn't say.
CASES = {
    "split": (before_fit(split), {}, UNSEEDED, "move it to `setup()`", "rank"),
    "wrapped_split": (before_fit(lambda: Transformed(split())), {}, UNSEEDED, "Seed it", "rank"),
    "split_cyclic": (before_fit(split), {"code": "cyclic"}, UNSEEDED, "Seed it", "rank"),
    "shuffle": (before_fit(shuffled), {}, MAYBE_UNSEEDED, DDP_VIEW, UNSEEDED),
    "shuffle_cyclic": (before_fit(shuffled), {"code": "cyclic"}, MAYBE_UNSEEDED, "code='repetition'", DDP_VIEW),
    "stream": (in_hook(lambda _: Stream(dist.get_rank(), 3)), {}, MAYBE_BY_RANK, DDP_VIEW, UNSEEDED),
    "part_of_rank": (in_hook(part_of_rank, use_distributed_sampler=False), {}, MAYBE_BY_RANK, DDP_VIEW, UNSEEDED),
}


@pytest.fixture(scope="module")
def errors():
    cases = CASES | {"fixed": (Case(SplitsInSetup, lambda _: None), {})}
    return run_each(cases, 3, lambda entry: play(entry[0], draco(**entry[1])).error)


@pytest.mark.parametrize("name", CASES)
def test_the_advice_starts_with_the_cause(errors, name):
    first, also, never = CASES[name][2:]
    for error in errors[name]:
        advice = error.partition("What differed first is the batch. ")[2]
        assert advice.startswith(first), error
        assert also in advice
        assert never not in advice


def test_an_unseeded_split_in_setup_trains(errors):
    assert errors["fixed"] == [None] * 3
