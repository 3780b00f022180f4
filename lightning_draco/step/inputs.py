"""What went into a step, kept so that replicas can compare it if their gradients differ."""

from collections import Counter
from collections.abc import Iterator, Sized
from itertools import islice
from typing import Any, NamedTuple, get_args

from torch.utils.data import DataLoader, Dataset, Subset

from lightning_draco.compat.dtensors import local
from lightning_draco.data.generators import get_state
from lightning_draco.data.private import PrivateGenerators
from lightning_draco.data.samplers import splitting_sampler
from lightning_draco.data.seeding import Seeder
from lightning_draco.digest.payload import Claim, Payload
from lightning_draco.holdings import is_a, parts_of
from lightning_draco.protocol import codec
from lightning_draco.protocol.messages import Origin
from lightning_draco.state.capture import TrainingState
from lightning_draco.state.entries import size_of
from lightning_draco.step.batches import leaves, named_leaves

# Of the earlier batches of an accumulated step. They would otherwise have been freed.
_MAX_KEPT_BYTES = 64 << 20
# Two random splits differ in their first indices.
_SHOWN_INDICES = 256
_MAX_WRAPPERS = 4


def read_name(name: str) -> tuple[Origin | None, str]:
    """What it means if replicas differ first in the input with this name, and the name of its tensor, if it is one."""
    origin, _, rest = name.partition("|")
    return next((each for each in get_args(Origin) if each == origin), None), rest.partition("|")[2]


class _Pass(NamedTuple):
    shard: int
    batch: Any
    random_state: dict[str, Any]


class Inputs:
    """A step with one pass keeps nothing, and pays nothing.

    Attributes:
        is_complete: Whether every pass of this step was kept.
    """

    def __init__(self, state: TrainingState, seeder: Seeder, generators: PrivateGenerators, shard: int) -> None:
        self._state = state
        self._seeder = seeder
        self._generators = generators
        self._shard = shard
        self._unused: dict[str, Claim] = {}
        self.clear()

    def start(self) -> None:
        """Training starts. A generator that stays as it is now has no part in it."""
        self._unused = {path: payload.claim for path, payload in self._private_states().items()}

    def clear(self) -> None:
        """The step is over."""
        self.is_complete = True
        self._passes: list[_Pass] = []
        self._bytes = 0

    def keep(self, batch: Any, shard: int | None = None, *, accumulates: bool) -> None:
        """A pass is done that isn't the step's last. It was this rank's own, unless a ``shard`` is given."""
        if accumulates:
            self._bytes += size_of(list(leaves(batch)))
            if self._bytes > _MAX_KEPT_BYTES:
                batch, self.is_complete = None, False
        self._passes.append(_Pass(self._shard if shard is None else shard, batch, self._seeder.get_state()))

    def show(self, batch: Any, *, gradients: bool) -> dict[str, Payload]:
        """All inputs up to the last pass, which was on ``batch``, in the order in which to look for a difference.

        A name is the same on the ranks that should hold the same value. The gradients come last, those nearest the
        loss first: that is where a fault in the backward pass began.
        """
        passes = [*self._passes, _Pass(self._shard, batch, self._seeder.get_state())]
        counts: Counter[int] = Counter()
        batches: dict[str, Any] = {}
        random_states: dict[str, Any] = {}
        for each in passes:
            counts[each.shard] += 1
            place, parts = f"shard {each.shard}, pass {counts[each.shard]}", dict(named_leaves(each.batch, "batch"))
            batches |= {f"batch|{place}|{label}": leaf for label, leaf in ({"": list(parts)} | parts).items()}
            random_states[f"random state|{place}|"] = each.random_state
        parameters = self._state.parameters()
        weights = {f"weights||{name}": local(parameter) for name, parameter in parameters.items()}
        shown = batches | weights | random_states
        for name, parameter in reversed(parameters.items()) if gradients else ():
            shown[f"arithmetic|shard {self._shard}|{name}.grad"] = local(parameter.grad)
        private = {name: each for name, each in self._private_states().items() if each.claim != self._unused.get(name)}
        return private | {name: codec.encode(value, []) for name, value in shown.items()}

    def show_splits(self) -> dict[str, Payload]:
        """The indices of each `Subset` of the training data that is too large to be one rank's part of its dataset."""
        return {
            f"split|{path}|": codec.encode([str(index) for index in islice(subset.indices, _SHOWN_INDICES)])
            for name, loader in self._training_loaders().items()
            for path, subset in _subsets(getattr(loader, "dataset", None), name, _MAX_WRAPPERS)
            if isinstance(subset.dataset, Sized) and 2 * len(subset.indices) > len(subset.dataset) + 1
        }

    def is_split_by_samplers(self) -> bool:
        """Whether a ``DistributedSampler`` splits all training data, so that the script has no cause to."""
        loaders = self._training_loaders().values()
        return all(isinstance(loader, DataLoader) and splitting_sampler(loader) is not None for loader in loaders)

    def _training_loaders(self) -> dict[str, object]:
        return {name: loader for name, loader in self._generators.loaders.items() if name.startswith("training")}

    def _private_states(self) -> dict[str, Payload]:
        generators = (self._generators.of_module | self._generators.of_loaders).items()
        return {
            f"random state|shard {self._shard}, {path}|": codec.encode(get_state(each)) for path, each in generators
        }


def _subsets(dataset: Any, path: str, depth: int) -> Iterator[tuple[str, Subset]]:
    """A dataset that is a `Subset`, and those that it wraps, by their paths."""
    if is_a(dataset, Subset):
        yield path, dataset
    for part in parts_of(dataset) if depth and is_a(dataset, Dataset) else ():
        yield from _subsets(part.value, path + part.label, depth - 1)
