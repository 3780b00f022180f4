"""Who gets in over real sockets, and where they listen."""

import multiprocessing
import os
import signal
import socket
import time

import pytest
import zmq
from zmq.utils import z85

from lightning_draco.transport.address import Contact
from lightning_draco.transport.frames import Cause, Frame, Kind, Missing
from lightning_draco.transport.transport import Transport
from lightning_draco.transport.zeromq import ZeroMQLinks
from tests.ranks import errors, run
from tests.transport.intruders import curve, knock, strangers_try
from tests.transport.networks import LONG, connected, exchange

VOTE = Frame(Kind.MESSAGE, b"vote", b"forged").pack()


def test_a_stranger_gets_no_vote_and_no_bytes():
    def scenario(_):
        victim, member = connected(2)
        asked, request = [], Frame(Kind.REQUEST, b"key", bytes(24) + b"name").pack()
        with victim.lending(b"key", {b"name": lambda: asked.append(1) or memoryview(b"secret")}):
            entered = strangers_try(victim.links.contact, [VOTE, request])
            member.send(b"vote", {0: b"honest"})
            votes, strangers_asked = victim.receive(b"vote", [1], LONG), len(asked)
            member.fetch(b"key", 0, b"name", memoryview(bytearray(6)), LONG)
        return entered, votes, strangers_asked, len(asked)

    assert run(scenario, 1) == [(0, {1: b"honest"}, 0, 1)]


def test_a_stranger_whose_key_is_admitted_does_vote():
    def scenario(_):
        victim, _ = connected(2)
        keys = zmq.curve_keypair()
        victim.links._members[z85.decode(keys[0])] = 1
        with knock(victim.links.contact.endpoint, [VOTE], **curve(victim.links.contact, keys)) as is_in:
            return is_in, victim.receive(b"vote", [1], LONG)

    assert run(scenario, 1) == [(True, {1: b"forged"})]


def test_a_member_speaks_under_its_own_name_whatever_it_claims():
    def scenario(_):
        victim, other, forger = connected(3)
        contact, own = victim.links.contact, (forger.links._public_key, forger.links._secret_key)
        with knock(contact.endpoint, [VOTE], **curve(contact, (other.links._public_key, own[1]))) as with_their_key:
            pass
        with knock(contact.endpoint, [VOTE], **curve(contact, own), routing_id=b"1"):
            return with_their_key, victim.receive(b"vote", [2], LONG), victim.receive(b"vote", [1], 0.1)

    assert run(scenario, 1) == [(False, {2: b"forged"}, {1: Missing(Cause.LATE)})]


def test_a_forked_child_that_exits_leaves_the_links_alone():
    def scenario(_):
        first, second = connected(2)
        second.send(b"before", {0: b""})
        first.receive(b"before", [1], LONG)
        if not (child := os.fork()):
            os._exit(0)
        os.waitpid(child, 0)
        second.send(b"after", {0: b"still here"})
        return exchange(first, b"after", [1])

    assert run(scenario, 1) == [{1: b"still here"}]


@pytest.mark.parametrize(
    ("interface", "name", "address"),
    [("lo,eth7", "127.0.0.9", "127.0.0.1"), ("", "127.0.0.9", "127.0.0.9"), ("", "", "127.0.0.1")],
    ids=["the first interface", "the host's name", "loopback"],
)
def test_the_address_is_chosen_as_gloo_chooses_it(interface, name, address):
    def scenario(_):
        os.environ["GLOO_SOCKET_IFNAME"], socket.gethostname = interface, lambda: name
        return ZeroMQLinks(0).contact

    (contact,) = run(scenario, 1)
    assert contact.is_valid
    assert {endpoint.rsplit(":", 1)[0] for endpoint in contact[::2]} == {f"tcp://{address}"}


def test_an_interface_that_does_not_exist_is_named():
    def scenario(_):
        os.environ["GLOO_SOCKET_IFNAME"] = "nowhere0"
        ZeroMQLinks(0)

    assert errors(scenario, 1)[0].startswith("ValueError: DRACO can't listen on 'nowhere0'. Set `GLOO_SOCKET_IFNAME`")


@pytest.mark.parametrize("endpoint", ["ipc:///run/socket", "tcp://example.org:80", "tcp://127.0.0.1:80;127.0.0.2:80"])
def test_a_peer_can_name_nothing_but_a_numeric_address(endpoint):
    assert Contact("tcp://127.0.0.1:1", "a" * 64, "tcp://[::1]:2", "b" * 64).is_valid
    assert not Contact(endpoint, "a" * 64, "tcp://[::1]:2", "b" * 64).is_valid


def test_a_rank_knows_whose_heartbeats_have_lately_ceased():
    ends = multiprocessing.Pipe()

    def scenario(rank):
        links, pipe = ZeroMQLinks(rank), ends[rank]
        pipe.send((links.contact, os.getpid()))
        contact, pid = pipe.recv()
        links.admit([contact, links.contact] if rank else [links.contact, contact])
        transport = Transport(links)
        if rank:
            return pipe.recv()
        links.take_pulse(1, 0.5)
        assert links.wait(lambda: links._pulses[1].is_up, LONG)
        os.kill(pid, signal.SIGSTOP)
        assert links.wait(lambda: transport._inboxes[1].is_silent, LONG)
        seen = links.lately_unheard()
        os.kill(pid, signal.SIGCONT)
        deadline = time.monotonic() + LONG
        while (left := links.lately_unheard()) and time.monotonic() < deadline:
            time.sleep(0.05)
        pipe.send(None)
        return seen, left

    assert run(scenario, 2)[0] == ({1}, set())
