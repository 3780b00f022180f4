"""The exchange's parts on real gloo processes, without a Trainer."""

import os
from datetime import timedelta
from types import SimpleNamespace

import torch.distributed as dist

from lightning_draco.exchange.channel import Channel
from lightning_draco.exchange.forum import Forum
from lightning_draco.exchange.ledger import Ledger
from lightning_draco.exchange.values import Values
from lightning_draco.exchange.vote import Voter
from lightning_draco.probes import Probes


def connect(rank, layout, max_adversaries, has_server=False):
    if not dist.is_initialized():
        dist.init_process_group("gloo", rank=rank, world_size=int(os.environ["TEST_WORLD_SIZE"]))
    wire = SimpleNamespace(probes=Probes(), faults=[], step=0)
    wire.probes.listeners.append(wire.faults.append)
    wire.channel = Channel(timedelta(seconds=60), wire.probes)
    ledger = Ledger(wire.channel, layout, max_adversaries, wire.probes)
    options = {"max_adversaries": max_adversaries, "has_server": has_server}
    wire.forum = Forum(wire.channel, layout, ledger, wire.probes, lambda: (0, wire.step), **options)
    wire.voter = Voter(wire.forum)
    wire.values = Values(wire.voter, exact=True)
    return wire
