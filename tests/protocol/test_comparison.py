"""In memory: what a liar shows in a comparison can neither crash a rank nor make it allocate."""

import pytest
import torch

from lightning_draco.digest.payload import Claim, Payload
from lightning_draco.protocol import codec
from lightning_draco.protocol.comparison import compare
from tests.protocol.simulation import Job

HUGE = Claim(1 << 40, bytes(32))
LISTINGS = {
    "a number for a name": {7: HUGE.pack()},
    "no claim": {"weight": 7},
    "a list": [1],
    "long": {"x" * 10**6: b""},
}


@pytest.mark.parametrize("listing", LISTINGS)
def test_a_malformed_listing_lists_nothing(listing):
    value = codec.encode(torch.ones(3))

    def member(own):
        key = own.keys.next_note("audit")
        if own.rank == 2:
            index = codec.encode(LISTINGS[listing])
            with own.agreement.lending(key, [index]):
                own.agreement.ask(key, [], index.claim.pack())
                own.agreement.ask(key.then("done"), [])
                return own.values.barrier()
        with compare(own.agreement, key, [0, 1, 2], {"weight": value}) as found:
            pass
        own.values.barrier()
        return found.agreed("weight", own.circle), found.listings[2]

    assert Job(3).run(member)[:2] == [(value.claim, {})] * 2


def test_the_median_of_buffers_fetches_no_piece_longer_than_the_servers(monkeypatch):
    def encode(entry, *_, **__):
        payload = Payload([b"a lie"]) if entry[1] is None else codec.encode(entry)
        vars(payload).update({"claim": HUGE} if entry[1] is None else {})
        return payload

    def member(own):
        buffer = None if own.rank == 2 else torch.tensor([1.0 + own.rank])
        return own.values.share("buffers", {"mean": buffer}, None, "")["mean"].item()

    monkeypatch.setattr("lightning_draco.protocol.values._encode", encode)
    assert Job(3, vote="median").run(member) == [2.0] * 3
