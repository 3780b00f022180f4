"""Where the ranks of a lane that has come back swap their back end's addresses."""

from collections.abc import Sequence
from datetime import timedelta

import torch.distributed as dist

from lightning_draco.errors import DracoError
from lightning_draco.protocol.presence import Presence
from lightning_draco.transport.transport import Transport

_LOOK_SECONDS = 0.05


class LinkStore(dist.Store):
    """Each value is a note on the links of the rank that set it. A ``TCPStore`` would listen to anyone."""

    def __init__(self, transport: Transport, presence: Presence, mates: Sequence[int]) -> None:
        super().__init__()
        self._transport = transport
        self._presence = presence
        self._mates = mates
        self._values: dict[str, bytes] = {}

    def set(self, key: str, value: str | bytes) -> None:
        """Keep a value for whoever asks."""
        self._values[key] = value.encode() if isinstance(value, str) else bytes(value)
        self._transport.post(f"store {key}".encode(), self._values[key])

    def get(self, key: str) -> bytes:
        """Wait until a lane-mate has set the value."""
        doing = "to make their lane anew"
        for _ in range(round(self._presence.seconds / _LOOK_SECONDS) + 1):
            if key in self._values:
                return self._values[key]
            replies = self._transport.ask(f"store {key}".encode(), self._mates, _LOOK_SECONDS)
            for reply in (reply for reply in replies.values() if isinstance(reply, bytes)):
                self._values[key] = reply
            self._presence.require(replies, doing)
            if self._transport.silent(self._mates):
                break
        raise DracoError(f"Rank {self._transport.rank} waited in vain for its lane-mates {doing}.")

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        """Wait until all are set."""
        for key in keys:
            self.get(key)

    def check(self, keys: list[str]) -> bool:
        """Whether all are known here. NCCL's own threads ask this, and must not use the links."""
        return all(key in self._values for key in keys)
