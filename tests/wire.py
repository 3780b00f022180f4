"""Lets a test see and change what a rank sends, in a real job."""

from dataclasses import replace

import pytorch_lightning as pl

from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.messages import Ballot, pack_header, unpack_header
from lightning_draco.transport.frames import Frame, Kind


def runtime_of(trainer):
    return trainer.strategy._runtime


def ballot_in(data):
    """The key and the ballot that a frame holds, or ``None``."""
    frame = Frame.unpack(data)
    ballot = Ballot.unpack(frame.body) if frame and frame.kind is Kind.MESSAGE else None
    return None if ballot is None else (Key.unpack(frame.key), ballot)


def changed(data, **fields):
    """A frame with some fields of its ballot replaced."""
    key, ballot = ballot_in(data)
    return Frame(Kind.MESSAGE, key.pack(), replace(ballot, **fields).pack()).pack()


class Forger(pl.Callback):
    """On ``ranks``, sends the frames of ``forge(peer, key, ballot, frame)`` in the place of each ballot in training."""

    def __init__(self, ranks, forge):
        self.ranks, self.forge = ranks, forge

    def on_train_start(self, trainer, pl_module):
        def send(original, peer, data):
            for frame in [data] if ballot_in(data) is None else self.forge(peer, *ballot_in(data), data):
                original(peer, frame)

        if trainer.global_rank in self.ranks:
            runtime_of(trainer).patches.wrap(runtime_of(trainer).transport.links, "send", send)


class HeaderForger(pl.Callback):
    """On ``ranks``, opens each exchange in the lane with the key and the ballot of ``forge(key, ballot)``."""

    def __init__(self, ranks, forge):
        self.ranks, self.forge = ranks, forge

    def on_train_start(self, trainer, pl_module):
        def gather(original, key, own, lengths):
            packed, ballot = unpack_header(bytes(own).ljust(3))
            if packed == key.pack():
                forged, ballot = self.forge(key, ballot)
                own = memoryview(pack_header(forged.pack(), ballot))
            return original(key, own, lengths)

        if trainer.global_rank in self.ranks:
            runtime_of(trainer).patches.wrap(runtime_of(trainer).lane, "gather", gather)


class Traffic(pl.Callback):
    """Keeps the frames that this rank's links, and the bytes that its lane's collectives, are given in each batch."""

    def __init__(self):
        self.frames, self.lane_bytes = [], []

    def on_train_start(self, trainer, pl_module):
        runtime = runtime_of(trainer)
        self.start_batch()

        def send(original, peer, data):
            self.frames[-1].append((peer, data))
            original(peer, data)

        def count(original, *args):
            self.lane_bytes[-1] += next(each.nbytes for each in args if hasattr(each, "nbytes"))
            return original(*args)

        for name in ("send", "send_chunk"):
            runtime.patches.wrap(runtime.transport.links, name, send)
        for name in ("gather", "broadcast", "sum") if runtime.lane else ():
            runtime.patches.wrap(runtime.lane, name, count)

    def start_batch(self, *_):
        self.frames.append([])
        self.lane_bytes.append(0)

    on_train_batch_start = on_train_epoch_end = start_batch

    def result(self):
        """The frames and the lane's bytes of each batch."""
        return self.frames[1:-1], self.lane_bytes[1:-1]
