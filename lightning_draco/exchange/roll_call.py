"""Set-up: all ranks compare what must be equal, learn each other's hosts, and work out one layout."""

import json
import warnings
from collections.abc import Sequence
from typing import Any

import torch

from lightning_draco.errors import DracoError
from lightning_draco.exchange.channel import Channel
from lightning_draco.exchange.layout import Layout, lay_out_hosts, lay_out_ranks
from lightning_draco.exchange.payload import Payload, as_tensor
from lightning_draco.settings import Settings

_CARD_BYTES = 4096


def call_roll(channel: Channel, node: int, host: str, facts: dict[str, Any]) -> list[int]:
    """Return each rank's node, and tell the channel the hosts' names.

    Raises:
        DracoError: On every rank, if any of ``facts`` differs between ranks.
    """
    card = json.dumps([node, host, {name: str(value)[:100] for name, value in facts.items()}]).encode()
    cards = _swap(channel, card.ljust(_CARD_BYTES))
    # A rank that showed each peer another card would leave them with different layouts.
    if len(set(_swap(channel, Payload(cards).claim.digest))) > 1:
        raise _fail(channel, "The ranks were told different things at set-up, so one of them is faulty.")
    nodes, hosts, all_facts = zip(*(_read(channel, rank, card) for rank, card in enumerate(cards)), strict=True)
    channel.hosts = hosts
    differences = []
    # Which facts a rank gives follows from its settings and version, so a missing one is never the cause.
    for name in sorted(set(all_facts[0]).intersection(*all_facts)):
        holders: dict[str, list[int]] = {}
        for rank, theirs in enumerate(all_facts):
            holders.setdefault(theirs[name], []).append(rank)
        if len(holders) > 1:
            listing = ", but ".join(f"{value} on {channel.name(ranks)}" for value, ranks in holders.items())
            differences.append(f"\n- {name} is {listing}")
    if differences:
        raise _fail(
            channel,
            "The ranks differ in what must be equal for them to compute the same bits. Run the same script with the"
            " same options, packages and `OMP_NUM_THREADS` on every node; for unlike hardware, see `vote='median'`."
            + "".join(differences),
        )
    return list(nodes)


def _swap(channel: Channel, data: bytes) -> list[bytes]:
    table = torch.zeros(channel.world_size, len(data), dtype=torch.uint8, device="cpu")
    table[channel.rank] = as_tensor(data)
    peers = [peer for peer in range(channel.world_size) if peer != channel.rank]
    channel.transfer(dict.fromkeys(peers, table[channel.rank]), {peer: table[peer] for peer in peers}, "at set-up")
    return [row.tobytes() for row in table.numpy()]


def _read(channel: Channel, rank: int, card: bytes) -> tuple[int, str, dict[str, str]]:
    try:
        node, host, facts = json.loads(card)
        return int(node), _printable(host), {_printable(name): _printable(value) for name, value in facts.items()}
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
        raise _fail(channel, f"Rank {rank} sent unreadable settings. Check its version of lightning-draco.") from None


def _printable(text: object) -> str:
    return "".join(character if character.isprintable() else "?" for character in str(text))


def _fail(channel: Channel, message: str) -> DracoError:
    error = DracoError(message)
    channel.close(error)
    return error


def choose_layout(settings: Settings, nodes: Sequence[int], hosts: Sequence[str], *, warn: bool) -> tuple[Layout, str]:
    """Return the layout, and whether ``max_adversaries`` counts each "host" or each "rank"."""
    num_lanes = settings.redundancy if settings.code == "repetition" else 1
    by_rank = lay_out_ranks(len(nodes), num_lanes)
    names = list(dict(zip(nodes, hosts, strict=True)).values())
    if settings.fault_domain == "rank" or settings.max_adversaries == 0:
        return by_rank, "rank"
    if len(names) < 2 * settings.max_adversaries + 1:
        obstacle = (
            f"`max_adversaries={settings.max_adversaries}` needs {2 * settings.max_adversaries + 1} hosts to outvote"
            f" a whole host, but the job has {len(names)} ({', '.join(names)}). Add nodes"
        )
    elif len(names) == len(nodes):
        return by_rank, "host"
    elif settings.code != "repetition" or settings.aggregator != "mean":
        obstacle = (
            "a host with several ranks sends several wrong messages, which only the repetition code with the mean"
            " counts as one. Use that, or one rank a host"
        )
    else:
        return lay_out_hosts(nodes, num_lanes), "host"
    if settings.fault_domain == "host":
        raise ValueError(f"`fault_domain='host'` can't be used: {obstacle}, or pass `fault_domain='rank'`.")
    if warn and len(names) > 1:
        warnings.warn(
            f"One faulty host could outvote the rest, since DRACO is counting ranks: {obstacle}, or pass"
            " `fault_domain='rank'` to accept this.",
            stacklevel=2,
        )
    return by_rank, "rank"
