"""Plain Lightning checkpoints that hold the voted state."""

import logging
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning_draco.errors import DracoError
from lightning_draco.exchange.values import Values
from lightning_draco.exchange.vote import NoQuorumError, Voter
from lightning_draco.settings import Settings
from lightning_draco.state.auditor import Auditor
from lightning_draco.state.receipts import remove_receipts, voted_part, write_receipt

log = logging.getLogger("lightning_draco")

FORMAT_VERSION = 1
_WRAPPER_KEY = "RedundantDataModule"


def stamp(checkpoint: dict[str, Any], seed: int | None, datamodule: object) -> None:
    """Add our entry, and file a wrapped data module's state under its own name, where DDP looks for it."""
    checkpoint["draco"] = {"version": FORMAT_VERSION, "seed": seed}
    if _WRAPPER_KEY in checkpoint and hasattr(datamodule, "datamodule"):
        checkpoint[type(datamodule.datamodule).__qualname__] = checkpoint[_WRAPPER_KEY]


def read_stamp(checkpoint: dict[str, Any], datamodule: object) -> int | None:
    """Return the seed of the run that wrote the checkpoint, if it was ours."""
    entry = checkpoint.get("draco", {"version": FORMAT_VERSION, "seed": None})
    check_version(entry, FORMAT_VERSION, "The checkpoint")
    if type(datamodule).__qualname__ == _WRAPPER_KEY and hasattr(datamodule, "datamodule"):
        with suppress(KeyError):
            checkpoint[_WRAPPER_KEY] = checkpoint[type(datamodule.datamodule).__qualname__]
    return entry["seed"]


def check_version(entry: object, newest: int, what: str) -> None:
    """Refuse stored state from a later release."""
    version = entry.get("version") if isinstance(entry, dict) else None
    if not isinstance(version, int) or version > newest:
        raise DracoError(
            f"{what} has format version {version!r}, but this lightning-draco reads up to version {newest}. Upgrade"
            " lightning-draco."
        )


def write_whole(save: Callable[[Any], None], path: str) -> None:
    """Write beside ``path`` and rename, so that a failed write leaves the old file whole."""
    if "://" in path:  # an object store replaces a file in one step
        save(path)
        return
    partial = Path(path).with_name(f".draco-{os.getpid()}.partial")
    try:
        save(str(partial))
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


class Checkpoints:
    """Votes on what is saved, and on what was loaded."""

    def __init__(self, voter: Voter, values: Values, auditor: Auditor, settings: Settings) -> None:
        self._forum = voter.forum
        self._rank = voter.rank
        self._values = values
        self._auditor = auditor
        self._settings = settings

    def save(self, checkpoint: dict[str, Any], path: str, write: Callable[[dict[str, Any]], None]) -> None:
        """Heal all ranks, have rank 0 ``write`` the state that its group agrees on, and record receipts."""
        self._auditor.sync_buffers()
        self._auditor.audit()
        group, own = self._auditor.groups[0], voted_part(checkpoint)
        try:
            # Nobody is blamed: the audit has named whoever held wrong state when the checkpoint was put together.
            voted, claim = self._values.adopt("checkpoint", own, [group], None, needed=self._rank == 0)
        except NoQuorumError as error:
            advice = "Keep what is one rank's own, such as a time, out of `state_dict` and a loader's state."
            raise self._forum.fail(DracoError(f"{error} Nothing was saved. {advice}")) from None
        failure = None
        if self._rank == 0:
            try:
                write(checkpoint if voted is own else _replace(checkpoint, voted))
                remove_receipts(path)
            except Exception as error:
                failure = error
        reason = self._values.broadcast(None if failure is None else f"{type(failure).__name__}: {failure}", 0)
        if reason is not None:
            raise DracoError(f"Rank 0 could not save {path}; an earlier file there is kept. {reason!s}") from failure
        witnesses = group.members[: 2 * self._settings.max_adversaries + 1]
        if self._rank in witnesses:
            self._record(path, claim.digest, len(witnesses) // 2 + 1)

    def _record(self, path: str, digest: bytes, quorum: int) -> None:
        log.info("[rank: %d] DRACO: %s has the digest %s", self._rank, path, digest.hex())
        try:
            host = self._forum.channel.hosts[self._rank]
            write_receipt(path, rank=self._rank, host=host, digest=digest, quorum=quorum)
        except OSError as error:
            warnings.warn(f"Rank {self._rank} could not write its receipt for {path}: {error}", stacklevel=2)

    def load(self, read: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Return the checkpoint that the ranks agree that they have ``read``."""
        own, failure = None, None
        try:
            own = read()
        except Exception as error:
            failure = error
        try:
            voted, _ = self._values.adopt("loading a checkpoint", own, self._auditor.groups, "state")
        except NoQuorumError as error:
            advice = "The ranks read different files. Keep checkpoints where all nodes see the same ones."
            raise self._forum.fail(DracoError(f"{error} {advice}")) from failure
        if voted is None:
            raise failure or DracoError("Most ranks could not read the checkpoint. Keep it where all nodes see it.")
        return voted if voted is own else _keep_metadata(own or {}, voted)


def _replace(checkpoint: dict[str, Any], voted: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in checkpoint.items() if key not in voted_part(checkpoint)}
    callbacks = checkpoint.get("callbacks", {}) | voted["callbacks"]
    return _keep_metadata(checkpoint, kept | voted | {"callbacks": callbacks})


def _keep_metadata(own: dict[str, Any], voted: dict[str, Any]) -> dict[str, Any]:
    """torch keeps the layers' versions in an attribute of the state dict, which isn't sent."""
    with suppress(KeyError, AttributeError):
        voted["state_dict"]._metadata = own["state_dict"]._metadata
    return voted
