"""The files in which ranks record the digest of a checkpoint.

No step can replace a checkpoint and several ranks' receipts at once. So a receipt is first written as pending, beside
the earlier file's, and takes their place once the new file has its name. A pending receipt can vouch for a file, but
says nothing against one.
"""

import json
import os
import posixpath
import re
from contextlib import suppress
from typing import NamedTuple

import fsspec

from lightning_draco.state import storage

RECEIPT_VERSION = 2
DIGEST = re.compile(r"[0-9a-f]{64}")

_NAME = re.compile(r"rank-(?P<rank>[0-9]+)(?:\.pending-(?P<pending>[0-9a-f]+))?\.json")
_DIGITS_IN_NAME = 16


class Receipt(NamedTuple):
    """What one rank recorded. Of a receipt from a later release only the rank and the version are known."""

    rank: int
    version: int
    is_pending: bool
    digest: str | None = None
    quorum: int = 1


class Receipts:
    """The receipts of the checkpoint at ``path``.

    Attributes:
        folders: Where they may be, in the order in which a writer tries them.
    """

    def __init__(self, path: str) -> None:
        self._filesystem, path = fsspec.url_to_fs(path)
        folder, name = posixpath.split(path)
        is_local = storage.is_local(self._filesystem)
        if is_local:
            folder = os.path.realpath(folder)  # so that every way to a folder leads to the same receipts
        parent, folder_name = posixpath.split(folder)
        # Scripts take the only or the newest entry of a checkpoint's folder for a checkpoint, so keep out of it.
        outside, inside = (parent, ".draco-receipts", folder_name, f"{name}.d"), (folder, "draco-receipts", f"{name}.d")
        places: list[tuple[str, ...]] = [outside, inside]
        if not parent.strip("/"):  # a bucket has no parent
            places = [inside]
        elif is_local and os.path.ismount(folder):  # its parent is another disk, perhaps one node's or a container's
            places = [inside, outside]
        self.folders = [posixpath.join(*place) for place in places]
        self._roots = {posixpath.join(*place): place[0] for place in places}

    def read(self) -> list[Receipt]:
        """All that can be read. A damaged receipt counts as a missing one."""
        return [receipt for folder, name in self._list() if (receipt := self._read(folder, name)) is not None]

    def write_pending(self, *, rank: int, host: str, digest: str, quorum: int) -> None:
        """Record the digest that this rank agreed to, for a file that is yet to get its name."""
        receipt = {"version": RECEIPT_VERSION, "rank": rank, "host": host, "digest": digest, "quorum": quorum}
        name = f"rank-{rank}.pending-{digest[:_DIGITS_IN_NAME]}.json"
        for folder in self.folders:
            try:
                self._filesystem.makedirs(folder, exist_ok=True)
                self._filesystem.pipe_file(f"{folder}/{name}", json.dumps(receipt).encode())
                storage.flush(self._filesystem, f"{folder}/{name}")
                return
            except OSError:
                if folder == self.folders[-1]:
                    raise

    def confirm(self, digest: str) -> None:
        """The file now has this digest: make its pending receipts final, and remove all others.

        Ranks that share the folder may do this at once. Each makes all of them final before it removes any, so none
        removes a name that another is about to fill.
        """
        for folder, name in self._list():
            if name["pending"] == digest[:_DIGITS_IN_NAME]:
                with suppress(FileNotFoundError):
                    storage.replace(self._filesystem, f"{folder}/{name[0]}", f"{folder}/rank-{name['rank']}.json")
        self.remove(keep=digest)

    def remove(self, keep: str | None = None) -> None:
        """Remove the receipts, except those of the digest ``keep``, and the folders that this empties."""
        touched = set()
        for folder, name in self._list():
            if keep is None or (receipt := self._read(folder, name)) is None or receipt.digest != keep:
                storage.remove(self._filesystem, f"{folder}/{name[0]}")
                touched.add(folder)
        for folder in touched:
            root = self._roots[folder]
            while folder != root and not storage.names_in(self._filesystem, folder):
                with suppress(OSError):
                    self._filesystem.rmdir(folder)
                folder = posixpath.dirname(folder)

    def _list(self) -> list[tuple[str, re.Match[str]]]:
        names = ((folder, name) for folder in self.folders for name in storage.names_in(self._filesystem, folder))
        return [(folder, found) for folder, name in names if (found := _NAME.fullmatch(name))]

    def _read(self, folder: str, name: re.Match[str]) -> Receipt | None:
        # The rank is the name's, so that a damaged receipt can't take another rank's vote.
        rank, is_pending = int(name["rank"]), name["pending"] is not None
        with suppress(ValueError, KeyError, TypeError, OverflowError, RecursionError, OSError):
            content = json.loads(self._filesystem.cat_file(f"{folder}/{name[0]}"))
            if (version := int(content["version"])) > RECEIPT_VERSION:
                return Receipt(rank, version, is_pending)
            if version > 0 and DIGEST.fullmatch(content["digest"]):
                return Receipt(rank, version, is_pending, content["digest"], int(content["quorum"]))
        return None


def remove_receipts(checkpoint_path: str) -> None:
    """Remove a checkpoint's receipts, if it has any."""
    Receipts(checkpoint_path).remove()
