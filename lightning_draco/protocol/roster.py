"""Who is in the job, and how messages name them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from lightning_draco.protocol.keys import Key

_NAMED_RANKS = 12
_NAMED_EXCHANGES = 8


class Device(NamedTuple):
    """A rank's accelerator, as far as it has one."""

    number: int | None = None
    uuid: str | None = None


@dataclass(frozen=True)
class Roster:
    """This process's rank, and each rank's host name and device. Those change when a place is filled anew."""

    rank: int
    hosts: list[str]
    devices: list[Device] = field(default_factory=list)

    def name(self, ranks: Iterable[int]) -> str:
        """Name ranks and their hosts."""
        ranks = sorted(ranks)
        names = ", ".join(f"{rank} ({self.hosts[rank]})" for rank in ranks[:_NAMED_RANKS])
        more = f" and {len(ranks) - _NAMED_RANKS} more" if len(ranks) > _NAMED_RANKS else ""
        return f"rank{'s' * (len(ranks) != 1)} {names}{more}"

    def out_of_step(self, keys: Mapping[int, Key | None]) -> str:
        """Say who was in which exchange. ``None`` is for a rank whose message couldn't be read."""
        ranks_by_key: dict[Key | None, list[int]] = {}
        for rank, key in sorted(keys.items()):
            ranks_by_key.setdefault(key, []).append(rank)
        listing = "; ".join(
            f"{self.name(ranks)} {'sent nothing readable' if key is None else f'in {key}'}"
            for key, ranks in list(ranks_by_key.items())[:_NAMED_EXCHANGES]
        )
        read = [key for key in ranks_by_key if key is not None]
        if len({key.purpose for key in read}) > len(set(map(str, read))):
            listing += ", with other tensors or arguments"
        return (
            f"The ranks are out of step: {listing}. Every rank must run the same number of steps with the same"
            " trainable parameters, sync the same metric names, and call `backward`, `self.log(sync_dist=True)`,"
            " `all_gather`, `save_checkpoint` and the like in the same order. Look for a branch on the rank or on the"
            " batch."
        )
