"""What any ``Links`` must make true of the transport. Add a new kind to ``network``."""

import random

import pytest

from lightning_draco.transport.download import CHUNK_BYTES
from lightning_draco.transport.frames import Cause, Frame, Kind, Missing
from lightning_draco.transport.inbox import CAPACITY
from lightning_draco.transport.links import MAX_CHUNK_BYTES, MAX_FRAME_BYTES
from tests.transport.networks import LONG, exchange, in_memory, on_sockets


@pytest.fixture(params=[in_memory, on_sockets], ids=["memory", "zeromq"])
def network(request):
    return request.param


def others(transport, size=3):
    return [rank for rank in range(size) if rank != transport.rank]


def test_each_peer_gets_its_own_message_of_each_exchange(network):
    results = network(3, lambda transport: [exchange(transport, b"%d" % key, others(transport)) for key in range(200)])
    assert results[1] == [{0: b"0 to 1", 2: b"2 to 1"}] * 200


def test_a_peer_that_is_late_lost_or_stopped_comes_back_as_data_and_spoils_no_other_pair(network):
    def member(transport):
        if transport.rank == 2:
            transport.stop(b"goodbye", [0])
        elif transport.rank == 3:
            exchange(transport, b"first", [0])
            exchange(transport, b"last", [0])
        elif transport.rank == 0:
            first = exchange(transport, b"first", [1, 2, 3])
            return first, transport.ask(b"never", [3], 0.2), exchange(transport, b"last", [3])
        return None

    first, never, last = network(4, member)[0]
    assert first == {1: Missing(Cause.LOST), 2: Missing(Cause.STOPPED, b"goodbye"), 3: b"3 to 0"}
    assert (never, last) == ({3: Missing(Cause.LATE)}, {3: b"3 to 0"})


WRONG = {
    "empty": (b"", Missing(Cause.MALFORMED)),
    "short": (Frame(Kind.MESSAGE, b"first").pack()[:4], Missing(Cause.MALFORMED)),
    "of no kind": (b"\xff\0", Missing(Cause.MALFORMED)),
    "for another exchange": (Frame(Kind.MESSAGE, b"other", b"hi").pack(), Missing(Cause.STRAY, b"other")),
    "oversized": (Frame(Kind.MESSAGE, b"first", bytes(2 * MAX_FRAME_BYTES)).pack(), Missing(Cause.DROPPED)),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_frame_costs_its_sender_one_exchange(network, name):
    def member(transport):
        send = transport.links.send
        exchange(transport, b"hello", others(transport, 2))
        if transport.rank == 1:
            transport.links.send = lambda peer, frame: send(peer, WRONG[name][0])
            transport.send(b"first", {0: b"replaced"})
            transport.links.send = send
            first = transport.receive(b"first", [0], LONG), transport.ask(b"heard", [0], LONG)
        else:
            first = exchange(transport, b"first", [1])
            transport.post(b"heard")
        return first, exchange(transport, b"second", others(transport, 2))

    assert network(2, member)[0] == ({1: WRONG[name][1]}, {1: b"1 to 0"})


def test_a_flood_leaves_a_few_frames_queued(network):
    def member(transport):
        if transport.rank == 1:
            for number in range(3000):
                kind = random.Random(number).choice([Kind.MESSAGE, Kind.ANSWER, Kind.QUESTION])
                transport.links.send(0, Frame(kind, b"%d" % number, bytes(1000)).pack())
                transport.links.send_chunk(0, bytes(100))
                if number % 20 == 0:
                    assert transport.probe([0], LONG)[0] in ([], [1])
            transport.post(b"done")
            return transport.ask(b"counted", [0], LONG)
        transport.ask(b"done", [1], LONG)
        held = [value for value in vars(transport._inboxes[1]).values() if hasattr(value, "__len__")]
        sizes = [*map(len, held), len(transport._questions), len(transport._repeats[1])]
        transport.post(b"counted")
        return sizes

    assert CAPACITY <= max(network(2, member)[0]) <= 2 * CAPACITY


def test_a_note_is_answered_once_it_is_posted_whatever_its_rank_is_doing(network):
    def member(transport):
        if transport.rank == 0:
            answers = transport.ask(b"early", [1], LONG), transport.probe([1], LONG), transport.ask(b"late", [1], 0.1)
            transport.send(b"go on", {1: b""})
            return *answers, transport.ask(b"late", [1], LONG), exchange(transport, b"end", [1])
        with transport.waiting_for([7, 9]):
            transport.post(b"early", b"first")
            transport.receive(b"go on", [0], LONG)
        transport.post(b"late", b"second")
        return exchange(transport, b"end", [0])

    assert network(2, member)[0][:4] == ({1: b"first"}, {1: [7, 9]}, {1: Missing(Cause.LATE)}, {1: b"second"})


def test_a_loan_is_fetched_whole_and_only_while_it_lasts(network):
    data = random.Random(0).randbytes(20 * CHUNK_BYTES + 5)

    def member(transport):
        if transport.rank == 0:
            with transport.lending(b"key", {b"name": lambda: memoryview(data)}):
                transport.post(b"lent")
                transport.ask(b"done", [1], LONG)
            transport.post(b"returned")
            return exchange(transport, b"end", [1])
        room = memoryview(bytearray(len(data)))
        transport.ask(b"lent", [0], LONG)
        results = [transport.fetch(b"key", 0, b"name", room, LONG), room == data]
        results += [
            transport.fetch(b"key", 0, b"other", room, LONG),
            transport.fetch(b"key", 0, b"name", room[:9], LONG),
        ]
        transport.post(b"done")
        transport.ask(b"returned", [0], LONG)
        return [*results, transport.fetch(b"key", 0, b"name", room, LONG)], exchange(transport, b"end", [0])

    assert network(2, member)[1][0] == [None, True, *[Missing(Cause.DROPPED)] * 3]


def test_an_oversized_chunk_never_arrives(network):
    def member(transport):
        if transport.rank == 1:
            transport.links.send_chunk(0, bytes(2 * MAX_CHUNK_BYTES))
            # Those that are sent while the link is being made again may be lost with it.
            while transport.ask(b"got one", [0], 0.1) == {0: Missing(Cause.LATE)}:
                transport.links.send_chunk(0, bytes(10))
            return None
        transport.links.wait(lambda: bool(sizes), LONG)
        transport.post(b"got one")
        return set(sizes), transport.ask(b"never", [1], LONG)

    def watching(transport):
        if transport.rank == 0:
            transport.on_chunk = lambda chunk: sizes.append(len(chunk))
        exchange(transport, b"ready", others(transport, 2))
        return member(transport)

    sizes = []
    assert network(2, watching)[0][0] == {10}
