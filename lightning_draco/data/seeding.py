"""Random numbers that follow from a place in the run, and not from what a process drew before."""

import random
from typing import Any

import numpy as np
import torch
from blake3 import blake3


def derive_seed(*key: int | str | None) -> int:
    """Hash a key into a 64-bit seed."""
    return int.from_bytes(blake3(repr(key).encode()).digest(8), "little")


def seed_generators(seed: int) -> None:
    """Seed the global generators of torch (on the CPU), NumPy and ``random``."""
    # `torch.manual_seed` would also queue a call for every device type, at a hundred times the cost.
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed >> 32)
    random.seed(seed)


class Seeder:
    """Reseeds all global generators from the run's seed and a key.

    A key with a shard in it gives replicas the same numbers and shards different ones. A key without gives all ranks
    the same.
    """

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed = seed
        self._device = device

    def derive(self, *key: int | str | None) -> int:
        """The seed for ``key``."""
        return derive_seed(self.seed, *key)

    def reseed(self, *key: int | str | None) -> None:
        """Start the stream of ``key``."""
        seed = self.derive(*key)
        seed_generators(seed)
        if self._device.type == "cuda":
            torch.cuda.manual_seed(seed)

    def get_state(self) -> dict[str, Any]:
        """The state of all global generators."""
        state = {"torch": torch.get_rng_state(), "numpy": np.random.get_state(), "random": random.getstate()}
        if self._device.type == "cuda":
            state["cuda"] = torch.cuda.get_rng_state(self._device)
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        """Put back what :meth:`get_state` returned."""
        torch.set_rng_state(state["torch"])
        np.random.set_state(state["numpy"])
        random.setstate(state["random"])
        if self._device.type == "cuda":
            torch.cuda.set_rng_state(state["cuda"], self._device)
