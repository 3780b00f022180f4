"""When a payload goes to its device for a claim."""

import pytest
import torch

from lightning_draco.digest import payload
from lightning_draco.digest.base import Hasher
from lightning_draco.digest.payload import Payload, claim_all, view_all
from tests.digest.support import CPU, noise, reference_digest


class Elsewhere(torch.Tensor):
    """Passes for a device's tensor."""

    is_cpu = False


@pytest.fixture
def visits(monkeypatch):
    """The number of messages in each call of the device's hasher."""
    counts = []

    class Counting(Hasher):
        def digests(self, messages):
            counts.append(len(messages))
            return super().digests(messages)

    monkeypatch.setattr(payload, "hasher_for", lambda device: Counting(CPU))
    return counts


@pytest.mark.parametrize(
    ("is_viewed", "together", "expected"),
    [(False, False, [1, 1, 1]), (False, True, [3]), (True, False, [1]), (True, True, [1])],
)
def test_claims_share_a_wait_and_a_small_view_needs_none(visits, is_viewed, together, expected):
    messages = [[b"header", noise(length).as_subclass(Elsewhere)] for length in (1, 5000, 2 << 20)] + [[b"host"]]
    payloads = list(map(Payload, messages))
    if is_viewed:
        view_all(payloads)
    if together:
        claim_all(payloads)
    assert [each.claim.digest for each in payloads] == list(map(reference_digest, messages))
    assert visits == expected
