"""Ranks that send anything, and something else to each peer."""

from dataclasses import replace

import torch

from lightning_draco.digest.payload import NOTHING, Claim, Payload
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.messages import HEADER_BYTES, Evidence, Fault, pack_header, unpack_header
from lightning_draco.transport.frames import Frame, Kind
from lightning_draco.transport.links import MAX_FRAME_BYTES
from tests.wire import ballot_in

# Liars that agree on one lie are the most dangerous.
COMMON_LIE = Payload([b"the same lie as a fellow liar's"])
PLACE_BYTES = 24  # opens a chunk


def false_ballot(dice, key, ballot, world_size):
    junk = dice.randbytes(dice.randint(0, 50))
    kind = dice.choice(["gradient", "protocol", "state", "lane"])
    claim, data = dice.choice(
        [
            (COMMON_LIE.claim, bytes(COMMON_LIE.view)),
            (Payload([junk]).claim, junk),
            (Claim(ballot.own.length, dice.randbytes(32)), b""),
            (Claim(2**63, ballot.own.digest), b""),
            (Claim(2**39, ballot.own.digest), b""),
            (NOTHING, b""),
        ]
    )
    changes = [
        {"own": claim, "own_bytes": data},
        {"result": claim, "result_bytes": data},
        {"own": claim, "own_bytes": data, "result": claim, "result_bytes": data},
        {"own_bytes": junk, "result_bytes": junk},
        {"context": dice.choice([dice.randbytes(32), b"out of step".ljust(32)])},
        {"testimony": tuple(Fault(rank, kind, key.step) for rank in range(min(world_size + 2, 32)))},
        {"testimony": (Fault(dice.randrange(world_size), kind, key.step, Evidence("batch", "x", 1, 1, torch.nan)),)},
    ]
    return replace(ballot, **dice.choice(changes))


def forger(dice, world_size):
    """Replaces ballots and chunks with anything, but never falls silent."""
    earlier = [b""]

    def forge(peer, data):
        if (found := ballot_in(data)) is None:
            is_chunk = len(data) > PLACE_BYTES + 400
            return [
                (
                    data[:PLACE_BYTES] + dice.randbytes(len(data) - PLACE_BYTES - dice.randint(0, 1))
                    if is_chunk
                    else data,
                    0,
                )
            ]
        key, ballot = found
        false = Frame(Kind.MESSAGE, key.pack(), false_ballot(dice, key, ballot, world_size).pack()).pack()
        elsewhere = key._replace(**{dice.choice(["run", "step", "number"]): dice.randint(0, key.step + 2) + 1000})
        wrong = [
            data[: dice.randrange(len(data))],
            data + b"more",
            bytes([dice.choice([0, 1, max(Kind) + 1, 255])]) + dice.randbytes(dice.randint(0, 300)),
            data.ljust(MAX_FRAME_BYTES + 1),
            Frame(Kind.MESSAGE, elsewhere.pack(), ballot.pack()).pack(),
            Frame(Kind.MESSAGE, key._replace(step=key.step - 1).pack(), ballot.pack()).pack(),
            earlier[0],
        ]
        earlier[0] = data if dice.random() < 0.5 or earlier[0] == data else earlier[0]
        one = dice.choice(wrong)
        return [
            (frame, 0)
            for frame in dice.choice([[data], [false], [false], [false], [one], [one], [one, data], [data, one]])
        ]

    return forge


def unreliable(dice, forge):
    """On top of that, drops and delays any frame, so that later ones overtake it."""

    def tamper(peer, data):
        fate = dice.random()
        return (
            []
            if fate < 0.005
            else [(frame, dice.choice([0.002, 0.1, 60]) * (fate < 0.2)) for frame, _ in forge(peer, data)]
        )

    return tamper


def lane_forger(dice, world_size):
    """Puts anything of the right size into the lane's collectives."""

    def forge(call, value):
        if dice.random() < 0.7:
            return value
        if isinstance(value, torch.Tensor):
            return torch.full_like(value, dice.choice([torch.nan, 0.0, 1e9]))
        packed, ballot = unpack_header(value.ljust(3))
        if len(value) != HEADER_BYTES or ballot is None or dice.random() < 0.2:
            return dice.randbytes(len(value))
        key = Key.unpack(packed)
        if dice.random() < 0.3:
            return pack_header(key._replace(step=key.step - 1).pack(), ballot)
        return pack_header(packed, replace(false_ballot(dice, key, ballot, world_size), result_bytes=b""))

    return forge
