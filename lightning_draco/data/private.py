"""Brings the generators that a script holds for itself into line on all replicas."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch.utils.data import DataLoader, Dataset

from lightning_draco.data.generators import Generator, find_generators, get_state, seed_each, set_state
from lightning_draco.data.samplers import splitting_sampler
from lightning_draco.data.seeding import Seeder
from lightning_draco.holdings import is_a
from lightning_draco.protocol import codec
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.comparison import abstain, compare
from lightning_draco.protocol.keys import Keys
from lightning_draco.protocol.layout import Group
from lightning_draco.protocol.presence import Presence


class PrivateGenerators:
    """A generator that differs between replicas is seeded once, from the run's seed. Then all run as under DDP.

    Args:
        replicas: The ranks that must draw the same numbers as this one.
        shard: Their shard, unless they are of several.

    Attributes:
        of_module: Those that the module and the data module hold, by their paths.
        of_loaders: Those of the loaders.
        in_use: Those of the loaders that draw in this process, and not in workers.
        loaders: The loaders that were settled, by their names.
    """

    def __init__(
        self, agreement: Agreement, presence: Presence, keys: Keys, seeder: Seeder, replicas: Group, shard: int | None
    ) -> None:
        self.of_module: dict[str, Generator] = {}
        self.of_loaders: dict[str, Generator] = {}
        self.in_use: dict[str, Generator] = {}
        self.loaders: dict[str, object] = {}
        self._of_training: dict[str, dict[str, Generator]] = {}
        self._at_start: dict[str, Any] | None = None
        self._were_alike: set[str] = set()
        self._agreement = agreement
        self._presence = presence
        self._keys = keys
        self._seeder = seeder
        self._replicas = replicas
        self._shard = shard

    def settle_module(self, module: object, datamodule: object) -> None:
        """All ranks call this together, once the run has its seed."""
        for name, owner in (("module", module), ("datamodule", datamodule)):
            self.of_module |= find_generators(owner, name, skip=lambda value: is_a(value, Dataset | DataLoader))
        self._settle(self.of_module, self._shard)

    def settle_loader(self, loader: object, name: str, *, fetches_for_others: bool) -> dict[str, Generator]:
        """All ranks call this together. Return the generators to reseed for each batch, by their paths in the loader.

        There are such only on a rank that ``fetches_for_others``, as it draws for several shards in turn.
        """
        self.loaders[name] = loader
        of_order, is_split = {}, False
        if isinstance(loader, DataLoader):
            found = find_generators(loader.dataset, "dataset") | find_generators(loader.collate_fn, "collate_fn")
            samplers, is_split = (loader.sampler, loader.batch_sampler), splitting_sampler(loader) is not None
            of_order = find_generators(samplers, f"{name}.samplers", skip=lambda value: value is loader.dataset)
        else:
            found = find_generators(loader)
        named = {} if fetches_for_others else {f"{name}.{path}": generator for path, generator in found.items()}
        # An order that is split among the shards must be the same on all of them.
        self._settle(of_order, None if is_split else self._shard)
        self._settle(named, self._shard)
        for known, new in ((self.of_loaders, named), (self.in_use, {} if getattr(loader, "num_workers", 0) else named)):
            for path in [path for path in known if path.startswith(f"{name}.")]:
                del known[path]
            known.update(new)
        if name.startswith("training"):
            self._of_training[name] = of_order | named
        # A data module holds its transforms too.
        loaded = set(map(id, found.values()))
        self.of_module = {path: each for path, each in self.of_module.items() if id(each) not in loaded}
        return found if fetches_for_others else {}

    def draws_in_dataset(self, name: str) -> bool:
        """Whether the loader with this name makes its batches with a generator of its own."""
        return any(path.startswith(f"{name}.") for path in self.of_loaders)

    def restart_pass(self) -> None:
        """The training loaders are started over."""
        self._at_start = None

    def note_fetch(self) -> None:
        """A training batch is about to be fetched."""
        if self._at_start is None:
            self._at_start = {path: get_state(each) for path, each in self._training().items()}

    def at_start_of_pass(self) -> dict[str, tuple[Any, Callable[[Any], None]]]:
        """For each generator of the training loaders, its state before this pass, and the function that sets it."""
        at_start = self._at_start or {}
        return {
            path: (at_start[path] if path in at_start else get_state(each), partial(set_state, each))
            for path, each in self._training().items()
        }

    def _training(self) -> dict[str, Generator]:
        return {path: each for generators in self._of_training.values() for path, each in generators.items()}

    def _settle(self, generators: Mapping[str, Generator], shard: int | None) -> None:
        """Give each generator the state that a quorum has, or seed it if there is none."""
        key = self._keys.next_note("generators")
        if not generators or len(self._replicas.members) == 1:
            abstain(self._agreement, key)
            return
        states = {path: codec.encode(get_state(generator)) for path, generator in generators.items()}
        with self._presence.guard(), compare(self._agreement, key, self._replicas.members, states) as comparison:
            for path, generator in generators.items():
                claim = comparison.agreed(path, self._replicas) or states[path].claim
                if comparison.is_disputed(path, self._replicas):
                    if path in self._were_alike:
                        self._presence.refuse_dispute(f"the generator `{path}`")
                    seed_each({path: generator}, self._seeder.derive("private", key.epoch, key.step, shard))
                    continue
                if not self._presence.attendance.is_apart:
                    self._were_alike.add(path)
                if claim != states[path].claim and (state := comparison.fetch(path, claim)) is not None:
                    set_state(generator, codec.decode(state.data))
