"""Checks a checkpoint against its receipts, or against a digest from a log."""

import os
import pickle
import posixpath
import re
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import fsspec
import torch

from lightning_draco.errors import DracoError
from lightning_draco.protocol.tally import Agreed, tally
from lightning_draco.state import storage
from lightning_draco.state.archive import damage_of
from lightning_draco.state.formats import SHARDED_VERSION
from lightning_draco.state.pieces import MAIN_FILE, SUFFIX, Folder, main_file
from lightning_draco.state.receipts import DIGEST, RECEIPT_VERSION, Receipt, Receipts
from lightning_draco.state.voted import digest_of


class CannotCheck(DracoError):
    """Nothing was found out about a file, which may well be good."""


@dataclass(frozen=True)
class Findings:
    """What the ranks recorded about a file, with one receipt for each.

    Attributes:
        matching: Those that vouch for it.
        differing: Those that hold another digest.
        newer: Those from a later release.
        folders: Where receipts were looked for.
    """

    matching: list[Receipt]
    differing: list[Receipt]
    newer: list[Receipt]
    folders: list[str]

    @property
    def count(self) -> int:
        """How many ranks have a say."""
        return len(self.matching) + len(self.differing)

    @property
    def quorum(self) -> int:
        """How many must agree. It goes by the median, since a faulty rank may record any quorum."""
        recorded = sorted(receipt.quorum for receipt in (*self.matching, *self.differing)) or [1]
        return max(recorded[self.count // 2], self.count // 2 + 1)

    @property
    def looks_changed(self) -> bool:
        """Whether there are receipts, and no majority of them matches."""
        return self.count > 0 and len(self.matching) <= len(self.differing)

    def is_contradicted(self, quorum: int) -> bool:
        """Whether ``quorum`` ranks, and as many as the receipts ask for, agree on another digest."""
        return isinstance(tally((receipt.digest for receipt in self.differing), max(quorum, self.quorum)), Agreed)


def consult_receipts(checkpoint: dict[str, Any], path: str) -> Findings:
    """Compare what was loaded from ``path`` with that file's receipts."""
    filesystem, plain_path = fsspec.url_to_fs(path)
    # A link, such as that of `ModelCheckpoint(save_last="link")`, has the receipts of the file that it stands for.
    receipts = Receipts(os.path.realpath(plain_path) if storage.is_local(filesystem) else path)
    digest = cache(partial(digest_of, checkpoint))
    found = receipts.read()
    known = [receipt for receipt in found if receipt.digest is not None]
    matching = {receipt.rank: receipt for receipt in known if receipt.digest == digest(receipt.version)}
    differing = {receipt.rank: receipt for receipt in known if not receipt.is_pending and receipt.rank not in matching}
    newer = {receipt.rank: receipt for receipt in found if receipt.digest is None}
    return Findings([*matching.values()], [*differing.values()], [*newer.values()], receipts.folders)


def verify(path: str, digest: str | None = None) -> str:
    """Check a checkpoint against its receipts, or against a ``digest`` from a rank's log, and describe the match.

    Raises:
        CannotCheck: If the file or its receipts can't be read safely, or ``digest`` is none.
        DracoError: If the file doesn't hold the voted state, or nothing says what that was.
    """
    given, checkpoint = None if digest is None else _read_digest(digest), _load(path)
    verdict = _verify_by_receipts(checkpoint, path) if given is None else _verify_by_digest(given, checkpoint)
    if "pieces" not in checkpoint.get("draco", {}):
        return verdict
    if (version := checkpoint["draco"].get("version")) != SHARDED_VERSION:
        raise CannotCheck(f"It has format version {version!r}. Upgrade lightning-draco to read it.")
    folder = Folder(path, checkpoint["draco"]["pieces"])
    folder.check(thoroughly=True)
    return f"{verdict}, in {len(folder.index.pieces)} pieces"


def _verify_by_receipts(checkpoint: dict[str, Any], path: str) -> str:
    findings = consult_receipts(checkpoint, path)
    if len(findings.matching) >= findings.quorum:
        ranks = sorted(receipt.rank for receipt in findings.matching)
        return f"holds the state that rank{'s' * (len(ranks) > 1)} {', '.join(map(str, ranks))} recorded"
    if len(findings.newer) > findings.count:
        version = findings.newer[0].version
        raise CannotCheck(f"Its receipts have format version {version}. Upgrade lightning-draco to read them.")
    if not findings.count:
        raise DracoError(
            f"It has no receipts in {' or '.join(findings.folders)}, or only damaged ones. Copy them there from the"
            " nodes or from where the file was, or pass `--digest` from a rank's log."
        )
    raise DracoError(
        f"It matches {len(findings.matching)} of {findings.count} receipts, and needs {findings.quorum}."
        " It was changed after the vote, or receipts are missing. Resume from another checkpoint."
    )


def _verify_by_digest(digest: str, checkpoint: dict[str, Any]) -> str:
    # A log doesn't say which release wrote it.
    if any(digest_of(checkpoint, version) == digest for version in range(RECEIPT_VERSION, 0, -1)):
        return "matches the given digest"
    raise DracoError(f"Its digest is {digest_of(checkpoint)}, not the one given. Resume from another checkpoint.")


def _read_digest(pasted: str) -> str:
    digest = "".join(pasted.split()).lower()
    if DIGEST.fullmatch(digest):
        return digest
    if short := re.fullmatch(r"([0-9a-f]{0,63})(…|\.\.\.)?", digest):
        raise CannotCheck(f"The given digest is too short: it has {len(short[1])} of 64 digits. Copy all from the log.")
    raise CannotCheck(f"{pasted!r} is no digest. Pass the 64 hexadecimal digits that follow 'has the digest' in a log.")


def _load(path: str) -> dict[str, Any]:
    given, path = path, main_file(path)
    filesystem, plain_path = fsspec.url_to_fs(path)
    beside = storage.names_in(filesystem, posixpath.dirname(plain_path))
    is_sharded = any(name.endswith(SUFFIX) for name in beside)
    if path != given and not (is_sharded or MAIN_FILE in beside):
        raise CannotCheck(f"It is a folder. Name its files, as in `{given.rstrip('/')}/*.ckpt`.")
    if path == given and is_sharded and posixpath.basename(path) == MAIN_FILE:
        raise CannotCheck("It is one file of a sharded checkpoint. Name its folder.")
    if not filesystem.isfile(plain_path):
        raise DracoError(f"There is no file at {path}.")
    with filesystem.open(plain_path, "rb") as file:
        try:
            checkpoint = torch.load(file, "cpu", weights_only=True)
        except Exception as error:
            if (damage := damage_of(path)) is not None:
                what = "It" if path == given else f"Its piece `{MAIN_FILE}`"
                raise DracoError(f"{what} doesn't load: {damage}. Resume from another checkpoint.") from error
            raise CannotCheck(_why_not_loaded(error)) from error
    if not isinstance(checkpoint, dict):
        raise DracoError(f"It holds a `{type(checkpoint).__name__}`, and so is no checkpoint.")
    if not isinstance(checkpoint.get("draco", {}), dict):
        raise DracoError("Its `draco` entry was changed after it was saved. Resume from another checkpoint.")
    return checkpoint


def _why_not_loaded(error: Exception) -> str:
    if not isinstance(error, pickle.UnpicklingError):
        return f"It doesn't load here: {type(error).__name__}: {error}"
    # torch's own text is long, and advises options that this command doesn't have.
    name = re.search(r"GLOBAL (\S+)", str(error))
    return (
        f"It holds {f'`{name[1]}`' if name else 'an object'}, which can't be loaded without running code that the file"
        " names. A resume checks it against its receipts once `torch.serialization.add_safe_globals` allows that."
    )
