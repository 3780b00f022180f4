"""Brings all ranks to one seed and one random state at set-up."""

import os

import torch

from lightning_draco.compat.patches import Patches
from lightning_draco.data.seeding import Seeder
from lightning_draco.protocol.values import Values


class Seeds:
    """Settles what the script may have left different on each rank.

    Args:
        option: The strategy's ``seed``.

    Attributes:
        of_samplers: The seed of Lightning's samplers, if it isn't this rank's own.
    """

    def __init__(self, option: int | None, seeder: Seeder, values: Values, patches: Patches) -> None:
        self.of_samplers: int | None = None
        self._option = option
        self._seeder = seeder
        self._values = values
        self._patches = patches

    def settle_random_state(self) -> None:
        """Start all ranks from one random state, so that an unseeded ``random_split`` in ``setup`` is one split."""
        # One by one, since a script may seed some generators and not others.
        states = self._seeder.get_state().items()
        settled = {name: self._values.settle(f"{name} state", {name: state}, None)[name] for name, state in states}
        self._seeder.set_state(settled)

    def settle_seed(self, restored: int | None) -> int:
        """Agree on the run's seed, and return it: the option's, else the checkpoint's, else torch's."""
        own_of_samplers = int(os.environ.get("PL_GLOBAL_SEED", 0))
        own = next(seed for seed in (self._option, restored, torch.initial_seed()) if seed is not None)
        settled = self._values.settle("seeds", {"run": own, "samplers": own_of_samplers}, None)
        self._seeder.seed = settled["run"]
        self.of_samplers = None if settled["samplers"] == own_of_samplers else settled["samplers"]
        state = self._seeder.get_state()
        self._patches.on_undo(lambda: self._seeder.set_state(state))
        return self._seeder.seed
