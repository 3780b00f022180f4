"""Sockets that try to get into a test's own ranks."""

import socket
from contextlib import contextmanager

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

OUTCOMES = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


@contextmanager
def knock(endpoint, frames, **options):
    """Connect with these socket options and send ``frames``. Gives whether the handshake succeeded."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as caller:
        caller.linger = 0
        for name, value in options.items():
            setattr(caller, name, value)
        with caller.get_monitor_socket(OUTCOMES) as monitor:
            caller.connect(endpoint)
            for frame in frames if caller.poll(0, zmq.POLLOUT) else ():
                try:
                    caller.send(frame, zmq.NOBLOCK)
                except zmq.Again:  # it has been thrown out already
                    break
            assert monitor.poll(60_000)
            event = recv_monitor_message(monitor)["event"]
            caller.disable_monitor()
        yield event == zmq.EVENT_HANDSHAKE_SUCCEEDED


def curve(contact, keys):
    return {
        "curve_serverkey": z85.encode(bytes.fromhex(contact.key)),
        "curve_publickey": keys[0],
        "curve_secretkey": keys[1],
    }


def strangers_try(contact, frames):
    """Try both of a rank's ports in every way, knowing even its public key. Return how many tries got in."""
    password = {"plain_username": b"draco", "plain_password": b"guessed"}
    entered = 0
    for endpoint in (contact.endpoint, contact.chunk_endpoint):
        for options in ({}, curve(contact, zmq.curve_keypair()), password):
            with knock(endpoint, frames, **options) as is_in:
                entered += is_in
        host, port = endpoint.removeprefix("tcp://").rsplit(":", 1)
        with socket.create_connection((host, int(port)), timeout=60) as raw:
            raw.sendall(b"GET / HTTP/1.0\r\n\r\n")
    return entered
