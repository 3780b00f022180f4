"""Plain Lightning checkpoints that hold the voted state."""

import logging
import posixpath
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from lightning_draco.compat.decisions import steering_callbacks
from lightning_draco.compat.internals import callbacks_of, datamodule_of
from lightning_draco.compat.launcher import CarriesResults
from lightning_draco.errors import DracoError
from lightning_draco.protocol.layout import Group
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.roster import Roster
from lightning_draco.protocol.values import Values
from lightning_draco.settings import Settings
from lightning_draco.state.archive import damage_of
from lightning_draco.state.auditor import Auditor
from lightning_draco.state.files import CheckpointFile, Miswritten, has_stock_files
from lightning_draco.state.folders import CheckpointFolder
from lightning_draco.state.formats import list_slices, stamp
from lightning_draco.state.partials import partial_name
from lightning_draco.state.pieces import MAIN_FILE, main_file
from lightning_draco.state.receipts import Receipts
from lightning_draco.state.saving import SliceSaver, own_slices
from lightning_draco.state.sharing import Sharing
from lightning_draco.state.verification import Findings, consult_receipts
from lightning_draco.state.voted import digest_of, voted_part, with_voted_part

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

log = logging.getLogger("lightning_draco")

_NOT_FOUND = "<a checkpoint that other ranks found>"
_SAVING_ADVICE = (
    "Nothing was saved. Keep what is one rank's own, such as a time, out of the module's `state_dict` and a loader's"
    " state."
)
_LOADING_ADVICE = "The ranks read different files. Keep checkpoints where all nodes see the same ones."


class _WriterLost(Exception):
    """The lead has changed in the middle of a save."""


class Checkpoints:
    """Votes on what is saved, and on what was loaded.

    Args:
        witnesses: The ranks that write receipts.

    Attributes:
        kept: The step of each checkpoint that this run has loaded or saved, and not deleted, by its path.
    """

    def __init__(
        self,
        trainer: "Trainer",
        settings: Settings,
        values: Values,
        auditor: Auditor,
        sharing: Sharing,
        presence: Presence,
        roster: Roster,
        witnesses: Group,
        slices: SliceSaver,
    ) -> None:
        self._slices = slices
        self._trainer = trainer
        self._settings = settings
        self._values = values
        self._auditor = auditor
        self._sharing = sharing
        self._presence = presence
        self._roster = roster
        self._rank = roster.rank
        self._witnesses = witnesses.voters
        self._quorum = witnesses.quorum
        self.kept: dict[str, int] = {}
        self._attendance = presence.attendance
        self._is_healed = False
        self._chores: dict[str, tuple[int, Callable[[], None]]] = {}

    @contextmanager
    def healed(self) -> Iterator[None]:
        """Heal the state for a checkpoint that is put together and saved inside the context."""
        self._auditor.audit_everything()
        self._is_healed = True
        try:
            yield
        finally:
            self._is_healed = False

    def save(self, checkpoint: dict[str, Any], file: CheckpointFile, seed: int | None) -> None:
        """Have rank 0, or its stand-in, write the state that its group agrees on, and record receipts."""
        if self._attendance.is_apart:
            return
        self._chores.pop(file.path, None)
        path, digest = self._write(checkpoint, file, seed)
        self.kept[path] = self._trainer.global_step
        if self._rank in self._witnesses:
            self._confirm(path)
            log.info("[rank: %d] DRACO: %s has the digest %s", self._rank, path, digest)
            with self._warn_of_failure(path):
                Receipts(path).confirm(digest)

    def remove(self, path: str, remove_file: Callable[[], None], *, has_receipts: bool) -> None:
        """Delete a checkpoint. One rank of each node ``has_receipts`` to delete, since its disk may be its own."""

        def remove() -> None:
            remove_file()
            Receipts(path).remove()

        self.kept.pop(path, None)
        self.do_as_lead(path, remove)
        if has_receipts and not (self._attendance.is_lead or self._attendance.is_apart):
            self._confirm(path)
            Receipts(path).remove()

    def do_as_lead(self, path: str, action: Callable[[], None]) -> None:
        """Have the lead change ``path``. The other ranks keep that in mind, as the lead may be gone already."""
        if self._attendance.is_apart:
            return
        if self._attendance.is_lead:
            self._confirm(path)
            action()
        elif self._attendance.goes_on:
            self._chores = self._recent_chores() | {path: (self._trainer.global_step, action)}

    def take_over(self) -> None:
        """Do what the last lead may not have got to."""
        chores, self._chores = self._recent_chores(), {}
        for path, (_, action) in chores.items():
            try:
                action()
            except Exception as error:  # each file system has its own
                warnings.warn(f"Rank {self._rank} could not remove or link {path}: {error}", stacklevel=2)

    def _recent_chores(self) -> dict[str, tuple[int, Callable[[], None]]]:
        """A lead that has voted in a later step has done the others."""
        return {path: chore for path, chore in self._chores.items() if self._trainer.global_step <= chore[0] + 1}

    def _confirm(self, path: str) -> None:
        """This rank may have been frozen, and be behind the files. After a run, its peers may simply have ended."""
        if self._trainer.state.status == "running":
            self._presence.confirm(f"to change {path}")

    def _write(self, checkpoint: dict[str, Any], file: CheckpointFile, seed: int | None) -> tuple[str, str]:
        """Return the path and the digest. Each time that the writer is lost, the next one starts over."""
        draft = None

        def publish() -> None:
            self._presence.confirm(f"to save {file.path}")
            file.publish()

        for _ in self._attendance.layout.lanes:
            try:
                if self._attendance.is_lead:
                    file.void(draft)
                (path, draft), digest = self._draft(checkpoint, file, seed)
                self._record(path, digest)
                self._values.barrier("receipts")
                self._on_lead(publish if file.has_draft else None, file)
                return path, digest
            except _WriterLost:
                continue
            except DracoError:
                if self._attendance.is_lead:
                    file.void(draft)
                raise
            finally:
                file.discard()
        raise DracoError(f"No rank could save {file.path}; an earlier file there is kept. Check rank 0's host.")

    def _draft(self, checkpoint: dict[str, Any], file: CheckpointFile, seed: int | None) -> tuple[list[str], str]:
        """Get a checked draft onto the lead's disk, and return the file's and the draft's names, and the digest."""
        content, digest = self._vote(checkpoint, file, seed)
        with suppress(Miswritten):
            return self._on_lead(partial(file.draft, content, digest), file), digest
        # Rank 0's memory may be what is wrong. The first digest stands, for where nobody can outvote rank 0.
        content, _ = self._vote(checkpoint, file, seed)
        try:
            return self._on_lead(partial(file.draft, content, digest), file), digest
        except Miswritten as error:
            raise DracoError(str(error)) from error

    def _vote(self, checkpoint: dict[str, Any], file: CheckpointFile, seed: int | None) -> tuple[dict[str, Any], str]:
        """Return what rank 0 is to write, and the digest of its voted entries."""
        is_healed, self._is_healed = self._is_healed, False
        if not is_healed:
            self._bring_up_to_date(checkpoint)
        index, dims = None, own_slices(checkpoint)
        with self._presence.guard():
            if isinstance(file, CheckpointFolder):
                checkpoint, index = self._slices.write_pieces(checkpoint, file)
            else:
                checkpoint = self._slices.gather(checkpoint)
        stamp(checkpoint, seed, datamodule_of(self._trainer), steering_callbacks(self._trainer), self._sharing)
        list_slices(checkpoint, dims, None if index is None else index.pack())
        own = voted_part(checkpoint)
        # Nobody is blamed: the audit has named whoever held wrong state when the checkpoint was put together.
        is_writer = self._attendance.is_lead
        voted, claim = self._values.adopt(
            "checkpoint", own, "shard 0", None, _SAVING_ADVICE, needed=is_writer, places=False
        )
        content = checkpoint if voted is own else _keep_metadata(checkpoint, with_voted_part(checkpoint, voted))
        return content, claim.digest.hex()

    def _bring_up_to_date(self, checkpoint: dict[str, Any]) -> None:
        """Heal the state, and put the faults that this finds into the counts that the checkpoint keeps."""
        self._auditor.audit_everything()
        for callback in callbacks_of(self._trainer) if "callbacks" in checkpoint else ():
            if isinstance(callback, CarriesResults):
                checkpoint["callbacks"][callback.state_key] = callback.state_dict()

    def _on_lead(self, action: Callable[[], None] | None, file: CheckpointFile) -> list[str]:
        """Have the lead act, and raise on all ranks if it fails.

        Returns its path, since one with a time or a rank in it differs between ranks, and its draft's name.
        """
        failure: Exception | None = None
        outcome: Any = None
        if self._attendance.is_lead and action is not None:
            try:
                action()
                outcome = [file.path, partial_name()]
            except Miswritten as error:
                failure, outcome = error, [True, str(error)]
            except Exception as error:
                failure, outcome = error, [False, f"{type(error).__name__}: {error}"]
        outcome = self._values.broadcast(outcome, 0)
        if outcome is None:
            raise _WriterLost
        if isinstance(outcome, list) and list(map(type, outcome)) == [str, str]:
            return outcome
        is_miswritten, reason = outcome if isinstance(outcome, list) and len(outcome) == 2 else (False, outcome)
        kind = Miswritten if is_miswritten is True else DracoError
        text = f"Rank {self._attendance.lead} could not save {file.path}; an earlier file there is kept. {reason!s}"
        raise kind(text) from failure

    def _record(self, path: str, digest: str) -> None:
        if self._rank in self._witnesses:
            host = self._roster.hosts[self._rank]
            with self._warn_of_failure(path):
                Receipts(path).write_pending(rank=self._rank, host=host, digest=digest, quorum=self._quorum)

    @contextmanager
    def _warn_of_failure(self, path: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # each file system has its own
            warnings.warn(f"Rank {self._rank} could not write its receipt for {path}: {error}", stacklevel=2)

    def choose(self, path: Any) -> Any:
        """Return the path to resume from, or ``None``. Each rank has looked for "last" or "hpc" on its own disk."""
        if self._attendance.is_new and self._trainer.state.fn == "fit":
            return None  # it will be handed the running job's state
        with self._presence.guard():
            if self._values.anyone("looking for a checkpoint", bool(path)):
                return path or _NOT_FOUND
            if path:
                # Starting afresh would overwrite the run, and going on would take the whole state on one rank's word.
                raise DracoError(
                    f"Rank {self._rank} ({self._roster.hosts[self._rank]}) found a checkpoint to resume from, {path},"
                    " but too few others did. Keep checkpoints where all nodes see them, or copy this one to every"
                    " node."
                )
        return path

    def load(self, read: Callable[[Any], dict[str, Any]], given: Any) -> dict[str, Any]:
        """Return the checkpoint that the ranks agree that they have ``read``. Of a folder, that is its main file."""
        own, failure = None, None
        file = path = str(given)
        try:
            file = main_file(path) if has_stock_files(self._trainer.strategy.checkpoint_io) else path
            own = read(given if file == path else file)
        except Exception as error:
            failure = error
        try:
            voted, _ = self._values.adopt(
                "loading a checkpoint", own, "any shard", "state", _LOADING_ADVICE, places=False
            )
        except DracoError as error:
            raise error from failure or error.__cause__
        if voted is None:
            if failure is None:
                raise DracoError(f"Most ranks could not read {path}. Keep it where all nodes see it.")
            if (damage := damage_of(file)) is None:
                raise failure
            raise DracoError(
                f"The checkpoint {file} is damaged: {damage}. Copy it again from where it was saved, or resume from an"
                " earlier one that passes `draco-verify`."
            ) from failure
        if failure is not None:
            warnings.warn(f"Rank {self._rank} was sent the checkpoint, as it couldn't read it: {failure}", stacklevel=2)
        if file != path and "pieces" not in voted.get("draco", {}):
            raise DracoError(
                f"{path} is a sharded checkpoint of another strategy, whose index is a pickle. Save it there as one"
                " file, with `save_distributed_checkpoint=False`, and resume from that."
            )
        if posixpath.basename(path) == MAIN_FILE and "pieces" in voted.get("draco", {}):
            raise DracoError(f"{path} is one file of a sharded checkpoint. Pass its folder.")
        self._check_receipts(voted, path)
        self.kept[path] = voted.get("global_step", 0)
        return _keep_metadata(own or {}, voted)

    def _check_receipts(self, checkpoint: dict[str, Any], path: str) -> None:
        """Ranks that all read one changed file agree on it. Its owner may have changed it on purpose."""
        findings = Findings([], [], [], [])
        if self._rank in self._witnesses:
            with suppress(Exception):  # a URL that can't be listed has no receipts
                findings = consult_receipts(checkpoint, path)
        changed = f"{path} doesn't hold the state that its receipts record: it was changed after it was saved."
        is_strict, is_contradicted = self._settings.strict_resume, findings.is_contradicted(self._quorum)
        if is_strict and self._values.anyone("refusing a checkpoint", is_contradicted):
            places = f" in {' or '.join(findings.folders)}" if findings.folders else ""
            raise DracoError(
                f"{changed} `strict_resume=True` refuses it. Resume from a checkpoint that passes `draco-verify`. If"
                f" you changed it on purpose, delete its receipts{places}, or pass `strict_resume=False`."
            )
        if self._values.anyone("doubting a checkpoint", findings.looks_changed):
            warning = f"{changed} If you didn't change it, stop and resume from one that passes `draco-verify`."
        elif is_strict and len(findings.matching) < findings.quorum:
            warning = f"{path} is loaded unchecked, as it has too few receipts. Run `draco-verify` on it for details."
        else:
            return
        if self._attendance.is_lead:
            warnings.warn(warning, stacklevel=3)


def save_unvoted(checkpoint: dict[str, Any], file: CheckpointFile, seed: int | None, datamodule: object) -> None:
    """Save from the process that launched the ranks, which has nobody to vote with."""
    stamp(checkpoint, seed, datamodule, (), None)
    try:
        file.draft(checkpoint, digest_of(checkpoint))
        # First, so that a kill can leave the earlier file without receipts, but never this one with the earlier one's.
        Receipts(file.path).remove()
        file.publish()
    except Miswritten as error:
        raise DracoError(f"This process could not save {file.path}; an earlier file there is kept. {error}") from error
    finally:
        file.discard()


def _keep_metadata(own: dict[str, Any], voted: dict[str, Any]) -> dict[str, Any]:
    """torch keeps the layers' versions in an attribute of the state dict, which isn't sent."""
    with suppress(KeyError, AttributeError):
        voted["state_dict"]._metadata = own["state_dict"]._metadata
    return voted
