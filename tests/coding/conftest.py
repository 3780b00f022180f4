import numpy as np
import pytest

from lightning_draco.coding.cyclic import projection


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def seeded_decoder(monkeypatch):
    """Replace the decoder's entropy, so that a failure can be repeated."""
    generator = np.random.default_rng(1)
    monkeypatch.setattr(projection, "fresh_generator", lambda: generator)
