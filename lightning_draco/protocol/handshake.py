"""Set-up: all ranks introduce themselves, and compare what must be equal."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from lightning_draco.digest.payload import Payload
from lightning_draco.errors import DracoError
from lightning_draco.protocol.keys import printable
from lightning_draco.protocol.roster import Device, Roster

# Sends bytes straight to every rank, and returns each one's. All ranks pass the same length.
Swap = Callable[[bytes], list[bytes]]

_CARD_BYTES = 4096


class Card(NamedTuple):
    """What a rank says about itself. ``connection`` names the links that it still has from an earlier run."""

    node: int
    host: str
    facts: Mapping[str, Any]
    device: Device = Device()
    connection: str = ""


def swap_cards(swap: Swap, own: Card) -> list[Card]:
    """Return each rank's card.

    Raises:
        DracoError: On every rank, if any of the facts differs between ranks.
    """
    packed = json.dumps(own._replace(facts=as_text(own.facts))).encode()
    cards = [_read(rank, card) for rank, card in enumerate(swap_alike(swap, packed.ljust(_CARD_BYTES)))]
    require_equal_facts(cards)
    return cards


def require_equal_facts(cards: Sequence[Card]) -> None:
    """Raise, and name the ranks, if any of the facts differs between them."""
    if differences := _differences(cards):
        raise DracoError(
            "The ranks differ in what must be equal for them to compute the same bits. Run the same script with the"
            " same options, packages and `OMP_NUM_THREADS` on every node; for unlike hardware, see `vote='median'`."
            + "".join(f"\n- {difference}" for difference in differences)
        )


def as_text(facts: Mapping[str, Any]) -> dict[str, str]:
    """The facts in the form in which they are compared."""
    return {name: printable(str(value)[:100]) for name, value in facts.items()}


def swap_alike(swap: Swap, own: bytes) -> list[bytes]:
    """Swap, and check that no rank showed each peer something else, which would leave them with different layouts."""
    table = swap(own)
    if len(set(swap(Payload(table).claim.digest))) > 1:
        raise DracoError("The ranks were told different things at set-up, so one of them is faulty.")
    return table


def _read(rank: int, card: bytes) -> Card:
    try:
        node, host, facts, (number, uuid), connection = json.loads(card)
        facts = {printable(name): printable(str(value)) for name, value in facts.items()}
        device = Device(None if number is None else int(number), None if uuid is None else printable(str(uuid)))
        return Card(int(node), printable(str(host)), facts, device, str(connection))
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
        raise DracoError(f"Rank {rank} sent unreadable settings. Check its version of lightning-draco.") from None


def _differences(cards: Sequence[Card]) -> list[str]:
    roster, differences = Roster(0, [card.host for card in cards]), []
    # Which facts a rank gives follows from its settings and version, so a missing one is never the cause.
    for name in sorted(set(cards[0].facts).intersection(*(card.facts for card in cards))):
        holders: dict[str, list[int]] = {}
        for rank, card in enumerate(cards):
            holders.setdefault(card.facts[name], []).append(rank)
        if len(holders) > 1:
            listing = ", but ".join(f"{value} on {roster.name(ranks)}" for value, ranks in holders.items())
            differences.append(f"{name} is {listing}")
    return differences
