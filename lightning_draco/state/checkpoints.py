"""Plain Lightning checkpoints that hold the voted state."""

import logging
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning_draco.errors import DracoError
from lightning_draco.exchange.payload import NOTHING, Payload
from lightning_draco.exchange.values import Values
from lightning_draco.exchange.vote import NoQuorumError, Voter
from lightning_draco.settings import Settings
from lightning_draco.state.auditor import Auditor
from lightning_draco.state.receipts import (
    digest_of,
    further_voted,
    recorded_digests,
    remove_receipts,
    voted_part,
    write_receipt,
)

log = logging.getLogger("lightning_draco")

FORMAT_VERSION = 1
_NOT_FOUND = "<a checkpoint that other ranks found>"
_WRAPPER_KEY = "RedundantDataModule"


def stamp(checkpoint: dict[str, Any], seed: int | None, datamodule: object, steering: Sequence[str]) -> None:
    """Add our entry, and file a wrapped data module's state under its own name, where DDP looks for it.

    ``steering`` holds the state keys of the callbacks whose state steers training.
    """
    if _WRAPPER_KEY in checkpoint and hasattr(datamodule, "datamodule"):
        checkpoint[type(datamodule.datamodule).__qualname__] = checkpoint[_WRAPPER_KEY]
    listed = further_voted(checkpoint, steering)
    checkpoint["draco"] = {"version": FORMAT_VERSION, "seed": seed} | ({"voted": listed} if listed else {})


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
    partial = Path(path).expanduser().with_name(f".draco-{os.getpid()}.partial")
    try:
        save(str(partial))
        # Or a power cut could leave the new name on a file whose bytes never reached the disk.
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(partial, Path(path).expanduser())
    finally:
        with suppress(OSError):
            partial.unlink()


class Checkpoints:
    """Votes on what is saved, and on what was loaded."""

    def __init__(self, voter: Voter, values: Values, auditor: Auditor, settings: Settings) -> None:
        self._forum = voter.forum
        self._rank = voter.rank
        self._values = values
        self._auditor = auditor
        self._witnesses = auditor.groups[0].members[: 2 * settings.max_adversaries + 1]

    def save(self, checkpoint: dict[str, Any], path: str, write: Callable[[dict[str, Any]], None]) -> None:
        """Have rank 0 ``write`` the state that its group agrees on, and record receipts."""
        group, own = self._auditor.groups[0], voted_part(checkpoint)
        try:
            # Nobody is blamed: the audit has named whoever held wrong state when the checkpoint was put together.
            voted, claim = self._values.adopt("checkpoint", own, [group], None, needed=self._rank == 0)
        except NoQuorumError as error:
            advice = (
                "Keep what is one rank's own, such as a time, out of the module's `state_dict`, a loader's state, and"
                " any entry or callback's state that holds floating-point tensors."
            )
            raise self._forum.fail(DracoError(f"{error} Nothing was saved. {advice}")) from None
        failure = None
        if self._rank == 0:
            try:
                write(checkpoint if voted is own else _replace(checkpoint, voted))
                remove_receipts(path)
            except Exception as error:
                failure = error
        # The name is rank 0's too: one with a time or an unsynced metric in it differs between ranks.
        outcome = path if failure is None else [f"{type(failure).__name__}: {failure}"]
        written = self._values.broadcast(outcome if self._rank == 0 else None, 0)
        if not isinstance(written, str):
            reason = written[0] if isinstance(written, list) and written else written
            raise DracoError(f"Rank 0 could not save {path}; an earlier file there is kept. {reason!s}") from failure
        if self._rank in self._witnesses:
            self._record(written, claim.digest, len(self._witnesses) // 2 + 1)

    def _record(self, path: str, digest: bytes, quorum: int) -> None:
        log.info("[rank: %d] DRACO: %s has the digest %s", self._rank, path, digest.hex())
        try:
            host = self._forum.channel.hosts[self._rank]
            write_receipt(path, rank=self._rank, host=host, digest=digest, quorum=quorum)
        except Exception as error:  # each file system has its own
            warnings.warn(f"Rank {self._rank} could not write its receipt for {path}: {error}", stacklevel=2)

    def choose(self, path: Any) -> Any:
        """Return the path to resume from, or ``None``. Each rank has looked for "last" or "hpc" on its own disk."""
        found = self._forum.meet("looking for a checkpoint", Payload([b"found"]) if path else None)
        finders = [rank for rank in found.heard if found.claim_of(rank) not in (None, NOTHING)]
        trusted = self._forum.has_server and 0 in finders
        if trusted or self._forum.layout.count_domains(finders) > self._forum.max_adversaries:
            return path or _NOT_FOUND
        if path:
            # Starting afresh would overwrite the run, and going on would take the whole state on one rank's word.
            raise self._forum.fail(
                DracoError(
                    f"Only {self._forum.channel.name(finders)} found a checkpoint to resume from, {path}. Keep"
                    " checkpoints where all nodes see them, or copy this one to every node."
                )
            )
        return path

    def load(self, read: Callable[[], dict[str, Any]], path: str) -> dict[str, Any]:
        """Return the checkpoint that the ranks agree that they have ``read``."""
        own, failure = None, None
        try:
            own = read()
        except Exception as error:
            failure = error
        try:
            voted, _ = self._values.adopt("loading a checkpoint", own, self._auditor.groups, "state")
        except NoQuorumError as error:
            advice = (
                "The ranks read different files. Keep checkpoints where all nodes see the same ones, and for"
                " `ckpt_path='best'` log the monitor with `sync_dist=True`."
            )
            raise self._forum.fail(DracoError(f"{error} {advice}")) from failure
        if voted is None:
            raise failure or DracoError("Most ranks could not read the checkpoint. Keep it where all nodes see it.")
        if failure is not None:
            warnings.warn(f"Rank {self._rank} was sent the checkpoint, as it couldn't read it: {failure}", stacklevel=2)
        if self._rank in self._witnesses:
            _warn_if_changed(voted, path)
        return _keep_metadata(own or {}, voted)


def _warn_if_changed(checkpoint: dict[str, Any], path: str) -> None:
    """Ranks that all read one changed file agree on it. Its owner may have changed it on purpose, hence no error."""
    try:
        recorded = recorded_digests(path)
        if not recorded or 2 * recorded.count(digest_of(checkpoint)) > len(recorded):
            return
    except Exception:  # a URL that can't be listed has no receipts
        return
    warnings.warn(
        f"{path} doesn't hold the state that its receipts record: it was changed after it was saved. If you didn't"
        " change it, stop and resume from a checkpoint that passes `draco-verify`.",
        stacklevel=3,
    )


def _replace(checkpoint: dict[str, Any], voted: dict[str, Any]) -> dict[str, Any]:
    """Put the voted entries last, so that they keep the order in which they were hashed."""
    kept = {key: value for key, value in checkpoint.items() if key not in voted}
    callbacks = {key: state for key, state in checkpoint.get("callbacks", {}).items() if key not in voted["callbacks"]}
    callbacks |= voted["callbacks"]
    return _keep_metadata(checkpoint, kept | voted | {"callbacks": callbacks})


def _keep_metadata(own: dict[str, Any], voted: dict[str, Any]) -> dict[str, Any]:
    """torch keeps the layers' versions in an attribute of the state dict, which isn't sent."""
    with suppress(KeyError, AttributeError):
        voted["state_dict"]._metadata = own["state_dict"]._metadata
    return voted
