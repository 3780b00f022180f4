"""Writes a checkpoint so that neither a failure nor wrong bytes take the place of the earlier file."""

import posixpath
import socket
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import fsspec

from lightning_draco.state import partials, readback, storage
from lightning_draco.state.pieces import MAIN_FILE, is_piece
from lightning_draco.state.voted import digest_of

if TYPE_CHECKING:
    from pytorch_lightning.plugins import CheckpointIO

_WRITES = 2


class Miswritten(Exception):
    """A write raised no error, but the file doesn't hold the checkpoint."""


def has_stock_files(io: "CheckpointIO") -> bool:
    """Another plugin may write later, or a folder, and answers for its own files."""
    return type(io).__name__ == "TorchCheckpointIO"


class CheckpointFile:
    """Where a checkpoint goes, and Lightning's plugin that writes it.

    Call ``draft`` until it succeeds, then ``publish``, and in any case ``discard``.
    """

    def __init__(self, io: "CheckpointIO", path: Any, storage_options: Any) -> None:
        self.path = str(path)
        self._io = io
        self._given_path = path
        self._storage_options = storage_options
        self._publish: Callable[[], None] | None = None
        self._cleanup = ExitStack()

    def draft(self, checkpoint: dict[str, Any], digest: str) -> None:
        """Write beside the path, under a name that is no checkpoint's, and read that back.

        Raises:
            Miswritten: If the file, written twice, doesn't hold ``checkpoint`` with voted entries of this ``digest``.
        """
        if not has_stock_files(self._io):
            self._publish = partial(self._save, checkpoint, self._given_path)
            return
        filesystem, target = fsspec.url_to_fs(self.path)
        folder, name = posixpath.dirname(target), partials.partial_name()
        draft = posixpath.join(folder, name)
        url = draft if storage.is_local(filesystem) else posixpath.join(posixpath.dirname(self.path), name)
        partials.remove_abandoned(filesystem, folder)
        self._cleanup.callback(storage.remove, filesystem, draft)
        checkpoint = readback.snapshot(checkpoint, {})
        for _ in range(_WRITES):
            self._save(checkpoint, url)
            storage.flush(filesystem, draft)
            with filesystem.open(draft, "rb") as file:
                problem = readback.difference(file, checkpoint)
            # Last, since a file that equals the memory proves nothing if the memory has changed.
            if problem is None and digest_of(checkpoint) != digest:
                problem = "the state changed in memory while it was written"
            if problem is None:
                self._publish = partial(_replace, filesystem, draft, target)
                return
            warnings.warn(
                f"Rank 0 ({socket.gethostname()}) wrote {self.path} wrongly: {problem}. That file was not kept. Check"
                " the host's memory and its storage.",
                stacklevel=2,
            )
        raise Miswritten(f"Each write went wrong: {problem}. Check its host's memory and storage, or replace the host.")

    @property
    def has_draft(self) -> bool:
        """Whether this process has made one."""
        return self._publish is not None

    def publish(self) -> None:
        """Give the draft the checkpoint's name."""
        if self._publish is not None:
            self._publish()

    def void(self, draft: object) -> None:
        """Remove the draft of a writer that was lost. If it is only frozen, it can then rename nothing."""
        if partials.is_partial_name(draft):
            filesystem, target = fsspec.url_to_fs(self.path)
            storage.remove(filesystem, posixpath.join(posixpath.dirname(target), str(draft)))

    def discard(self) -> None:
        """Remove a draft that wasn't published."""
        self._cleanup.close()

    def _save(self, checkpoint: dict[str, Any], path: Any) -> None:
        self._io.save_checkpoint(checkpoint, path, storage_options=self._storage_options)


def _replace(filesystem: fsspec.AbstractFileSystem, draft: str, target: str) -> None:
    """A sharded checkpoint at ``target`` is replaced too, unless its folder holds anything else."""
    is_local = storage.is_local(filesystem)
    is_folder = filesystem.isdir(target) and not (is_local and filesystem.islink(target))
    names = storage.names_in(filesystem, target) if is_folder else []
    is_sharded = MAIN_FILE in names and all(map(is_piece, names))
    if is_folder and is_local:
        if not is_sharded:
            raise IsADirectoryError("The path is a folder, with more in it than a sharded checkpoint. Choose another.")
        storage.replace(filesystem, target, earlier := f"{draft}.earlier")
        storage.replace(filesystem, draft, target)
        storage.remove_tree(filesystem, earlier)
        return
    # In an object store, a file and a folder can have the same name.
    storage.replace(filesystem, draft, target)
    for name in names if is_sharded else ():
        storage.remove(filesystem, posixpath.join(target, name))
