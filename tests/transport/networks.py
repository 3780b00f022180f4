"""Runs a function on each rank's transport, over either kind of links."""

import threading

from lightning_draco.transport.memory import MemoryNetwork
from lightning_draco.transport.transport import Transport
from lightning_draco.transport.zeromq import ZeroMQLinks
from tests.ranks import run

LONG = 60


def in_memory(size, function):
    network = MemoryNetwork(size, seed=0)
    transports = [Transport(links) for links in network.links]
    results = network.run(lambda links: function(transports[links.rank]))
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results


def connected(size):
    links = [ZeroMQLinks(rank) for rank in range(size)]
    for each in links:
        each.admit([other.contact for other in links])
    return [Transport(each) for each in links]


def on_sockets(size, function):
    """Each rank is a thread, in a child process."""

    def process(_):
        transports, results = connected(size), [None] * size

        def member(transport):
            try:
                results[transport.rank] = function(transport)
            except BaseException as error:
                results[transport.rank] = error
            transport.links.close()

        threads = [threading.Thread(target=member, args=[transport]) for transport in transports]
        for action in ("start", "join"):
            for thread in threads:
                getattr(thread, action)()
        for result in results:
            if isinstance(result, BaseException):
                raise result
        return results

    return run(process, 1)[0]


def exchange(transport, key, peers):
    transport.send(key, {peer: b"%d to %d" % (transport.rank, peer) for peer in peers})
    return transport.receive(key, peers, LONG)
