"""Up to `s` members send anything, and something else to each peer."""

import random
from dataclasses import replace

import pytest
import torch

from lightning_draco.exchange.envelope import ENVELOPE_BYTES, Envelope, Flag
from lightning_draco.exchange.layout import Group, lay_out_ranks
from lightning_draco.exchange.payload import NOTHING, Claim, Payload
from lightning_draco.probes import Fault
from tests.exchange.wire import connect
from tests.ranks import launch, run

ROUNDS = 120


def honest_value(step, shard):
    # Some fit into the envelope, and some need a transfer.
    return torch.arange(random.Random(step).choice([1, 30, 300]), dtype=torch.float32) + 1000 * step + shard


def forger(dice, world_size):
    def meddle(point, value, peer):
        if point == "repair" and dice.random() < 0.7:
            return torch.randint(256, value.shape, dtype=torch.uint8)
        if point != "envelope":
            return value
        junk = dice.randbytes(min(value.claim.length, 160))
        # Liars of different steps make the same accusations.
        accusations = tuple(Fault(rank, "gradient", value.header.step // 10 * 10) for rank in range(world_size))
        return dice.choice(
            [
                value,
                Envelope.unpack(dice.randbytes(ENVELOPE_BYTES)),
                replace(value, header=value.header._replace(sequence=value.header.sequence - 1)),
                replace(value, claim=Claim(2**63, value.claim.digest)),
                replace(value, claim=Claim(value.claim.length, bytes(32))),  # the same lie as a fellow liar's
                replace(value, claim=Payload([junk]).claim, inline=junk),
                replace(value, inline=junk),
                replace(value, testimony=accusations),
                replace(value, claim=NOTHING, flags=value.flags | Flag.TRADES),
            ]
        )

    return meddle


def play(rank, world_size, s, has_server):
    """Return the rounds in which this rank was honest but got a wrong value, and whom it accused wrongly."""
    layout = lay_out_ranks(world_size, 2 * s + 1)
    wire, shard = connect(rank, layout, s, has_server), layout.shard_of(rank)
    wrong, framed, named, liars_by_step = [], [], 0, []
    for step in range(ROUNDS):
        wire.step, dice = step, random.Random(step)
        liars = dice.sample(range(has_server, world_size), dice.randint(0, s))
        liars_by_step.append(liars)
        dice = random.Random(f"{step} {rank}")
        wire.probes.meddlers[:] = [forger(dice, world_size)] if rank in liars else []
        truth = honest_value(step, shard)
        buffer = -truth - 1 if rank in liars and dice.random() < 0.5 else truth.clone()
        wire.voter.agree_in_place("gradient", buffer, blame="gradient", everyone=True)
        gathered = wire.values.gather("value", truth if rank not in liars or dice.random() < 0.5 else "nonsense")
        wire.forum.meet("barrier")
        if rank not in liars:
            expected = [honest_value(step, each) for each in range(layout.num_shards)]
            if not (buffer.equal(truth) and all(map(torch.equal, gathered, expected))):
                wrong.append(step)
            framed += [fault for fault in wire.faults if fault.rank not in liars_by_step[fault.step]]
            named += len(wire.faults)
        wire.faults.clear()
    return wrong, framed, named


@pytest.mark.parametrize(("world_size", "s", "has_server"), [(3, 1, False), (7, 1, False), (5, 2, False), (6, 1, True)])
def test_honest_ranks_end_with_the_honest_value_and_none_is_accused(world_size, s, has_server):
    for wrong, framed, named in run(lambda rank: play(rank, world_size, s, has_server), world_size):
        assert (wrong, framed) == ([], [])
        assert named > 0


def test_the_property_fails_when_one_voter_is_believed(monkeypatch):
    monkeypatch.setattr(Group, "quorum", 1)
    monkeypatch.setattr("lightning_draco.exchange.forum.Meeting.winner", lambda self, group: self.claim_of(0))
    outcomes = launch(lambda rank: play(rank, 3, 1, False), 3)
    assert any(outcome.error or outcome.value[0] for outcome in outcomes)
