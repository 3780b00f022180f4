import random

from lightning_draco.digest.payload import Claim
from lightning_draco.protocol.keys import MAX_KEY_BYTES, Key, Keys
from lightning_draco.protocol.messages import (
    HEADER_BYTES,
    INLINE_BYTES,
    MAX_OWN_TESTIMONY,
    MAX_TESTIMONY,
    Ballot,
    Evidence,
    Fault,
    pack_header,
    unpack_header,
)
from lightning_draco.transport.frames import MAX_BODY_BYTES

FAULTS = (Fault(2, "gradient", 1, Evidence("batch", "batch[0]", 1, 8, 0.5)), Fault(3, "state", 1))
BALLOT = Ballot(Claim(2, b"o" * 32), Claim(3, b"r" * 32), b"c" * 32, 2, FAULTS, b"hi", b"bye")
KEY = Key(1, 2, 3, 4, "gradient").then("own")


def test_a_ballot_a_header_and_a_key_survive_packing():
    assert Ballot.unpack(BALLOT.pack()) == BALLOT
    assert unpack_header(pack_header(KEY.pack(), BALLOT)) == (KEY.pack(), BALLOT)
    assert Key.unpack(KEY.pack()) == KEY


def test_a_ballot_that_is_cut_or_extended_is_none():
    data = BALLOT.pack()
    assert {Ballot.unpack(wrong) for wrong in [*(data[:end] for end in range(len(data))), data + b"!"]} == {None}


def test_any_bytes_give_a_ballot_or_none_and_a_key_that_can_be_printed():
    dice, ballots = random.Random(2), 0
    for _ in range(3000):
        data = bytearray(pack_header(KEY.pack(), BALLOT))
        for _ in range(dice.randint(1, 4)):
            data[dice.randrange(220)] = dice.randrange(256)
        key, ballot = unpack_header(bytes(data))
        assert str(Key.unpack(key)).isprintable()
        if ballot is not None:
            ballots += 1
            assert Ballot.unpack(ballot.pack()) == ballot
    assert 300 < ballots < 2700


def test_the_largest_honest_messages_fit():
    key = Key(1, 2, 3, 4, "é" * 500).then("word of rank 1048576").then("done").pack()
    faults, full = tuple(FAULTS[0]._replace(rank=rank) for rank in range(1000)), bytes(INLINE_BYTES)
    assert len(key) <= MAX_KEY_BYTES
    assert len(pack_header(key, Ballot(testimony=faults[:MAX_OWN_TESTIMONY], own_bytes=full))) == HEADER_BYTES
    largest = Ballot(testimony=faults, own_bytes=full, result_bytes=full).pack()
    assert len(largest) <= MAX_BODY_BYTES
    assert Ballot.unpack(largest).testimony[-1] == faults[MAX_TESTIMONY - 1]._replace(evidence=None)


def test_a_key_follows_from_its_place_and_is_not_repeated_when_the_run_comes_back():
    def issue(steps):
        places = iter((0, step) for step in steps)
        keys = Keys(1, lambda: next(places))
        return [keys.next("gradient") for _ in steps]

    assert issue([0, 0, 1, 2, 2])[-2:] == issue([2, 2])
    assert len(set(issue([0, 1, 2, 0, 1]))) == 5
