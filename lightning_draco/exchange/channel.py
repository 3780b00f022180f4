"""Direct traffic between two ranks, as CPU bytes over gloo."""

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_draco.errors import DracoError
from lightning_draco.probes import Probes

# Some systems cap one socket write at 2 GiB.
_CHUNK_BYTES = 1 << 28
_UNUSED_TAG = 1

_process_groups: dict[tuple[Any, ...], Any] = {}


def process_group(ranks: Sequence[int], backend: str, timeout: timedelta, purpose: str) -> Any:
    """Make a process group, or reuse one from an earlier run. All ranks must ask for the same groups in one order."""
    key = (dist.group.WORLD, tuple(ranks), backend, timeout, purpose)
    if key not in _process_groups:
        for stale in [other for other in _process_groups if other[0] is not dist.group.WORLD]:
            del _process_groups[stale]
        _process_groups[key] = dist.new_group(list(ranks), timeout=timeout, backend=backend)
    return _process_groups[key]


class Channel:
    """Sends bytes straight to their receiver: no third rank relays them, so none can rewrite them.

    After a failure the channel is closed, and raises that failure again at every use.
    """

    def __init__(self, timeout: timedelta, probes: Probes) -> None:
        self.rank = dist.get_rank()
        self.world_size = dist.get_world_size()
        self.timeout = timeout
        self.hosts: Sequence[str] = ()
        self._probes = probes
        self._group = process_group(range(self.world_size), "gloo", timeout, "channel")
        self._failure: str | None = None

    def name(self, ranks: Iterable[int]) -> str:
        """Name ranks and their hosts for a message."""
        ranks = sorted(ranks)
        names = [f"{rank} ({self.hosts[rank]})" if self.hosts else str(rank) for rank in ranks[:12]]
        more = f" and {len(ranks) - 12} more" if len(ranks) > 12 else ""
        return f"rank{'s' * (len(ranks) != 1)} {', '.join(names)}{more}"

    def transfer(self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], doing: str) -> None:
        """Send and receive contiguous CPU tensors, all at once, and wait for them.

        Args:
            sends: What goes to each peer.
            receives: Where each peer's bytes go. The peer must send exactly that many.
            doing: What to tell the user was going on, if a peer is dead or silent.
        """
        if self._failure is not None:
            raise DracoError(f"The ranks are no longer connected, after this error: {self._failure}")
        peer = self.rank
        try:
            with self._probes.phase("communicate"):
                pending = []
                for post, tensors in ((self._group.recv, receives), (self._group.send, sends)):
                    for peer, tensor in tensors.items():
                        pending += [(peer, post([chunk], peer, 0)) for chunk in _chunks(tensor)]
                deadline = time.monotonic() + self.timeout.total_seconds()
                for peer, work in pending:  # noqa: B007 (the error below names the peer)
                    work.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.1)))
        except RuntimeError as error:
            raise self.lost([peer], doing, error) from error

    def lost(self, peers: Iterable[int], doing: str, cause: Exception) -> DracoError:
        """Close the channel, and return the error that says whom this rank waited for."""
        silent = "timed out" in str(cause).lower()
        what = f"heard nothing within the timeout of {self.timeout}" if silent else "lost the connection"
        error = DracoError(
            f"Rank {self.rank} waited for {self.name(peers)} {doing}, and {what}. Look there for a crash, a hang or an"
            " error of its own, then resume from the last checkpoint."
            + (" If it was only slow, raise `DracoStrategy(timeout=...)`." if silent else "")
        )
        self.close(error)
        return error

    def close(self, reason: BaseException) -> None:
        """Hang up, so that peers who wait for this rank fail at once and not at their timeout."""
        if self._failure is not None:
            return
        self._failure = str(reason) or type(reason).__name__
        _process_groups.clear()
        # Peers that are about to raise the same error get a moment to read what was sent last.
        time.sleep(0.5)
        for peer in set(range(self.world_size)) - {self.rank}:
            # gloo has no call to close a group's links, but closes them all when a wait times out.
            with suppress(RuntimeError):
                self._group.recv([torch.empty(1)], peer, _UNUSED_TAG).wait(timedelta(milliseconds=1))


def _chunks(tensor: Tensor) -> Sequence[Tensor]:
    if tensor.nbytes <= _CHUNK_BYTES:
        return (tensor,) if tensor.nbytes else ()
    return tensor.view(-1).view(torch.uint8).split(_CHUNK_BYTES)
