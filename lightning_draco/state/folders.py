"""Puts a sharded checkpoint in place, so that a kill leaves the earlier one or the new one."""

import posixpath
import socket
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import IO, TYPE_CHECKING, Any

import fsspec
from blake3 import blake3
from typing_extensions import override

from lightning_draco.state import partials, storage
from lightning_draco.state.files import CheckpointFile, Miswritten
from lightning_draco.state.pieces import MAIN_FILE, TORCH_INDEX, Index, Piece, digest_of_file, is_piece, pending_index

if TYPE_CHECKING:
    from pytorch_lightning.plugins import CheckpointIO


class CheckpointFolder(CheckpointFile):
    """All ranks call ``begin``, and some add pieces. The lead then goes on as for a file.

    ``discard`` leaves the draft alone: a lead that drops out may be leaving it to its stand-in.
    """

    def __init__(self, io: "CheckpointIO", path: Any) -> None:
        super().__init__(io, str(path).rstrip("/"), None)
        self._draft = ""

    def begin(self, path: str, draft: str) -> None:
        """Take the lead's ``path``, and the name of its ``draft``, which is a folder beside that."""
        self.path, self._draft = path, posixpath.join(posixpath.dirname(path), draft)
        if draft == partials.partial_name():
            with suppress(OSError):
                filesystem, target = fsspec.url_to_fs(path)
                partials.remove_abandoned(filesystem, posixpath.dirname(target))

    def holds(self, piece: Piece) -> bool:
        """Read a piece back."""
        try:
            return digest_of_file(posixpath.join(self._draft, piece.name)) == piece.digest
        except Exception:  # each file system has its own
            return False

    def add(self, piece: Piece, write: Callable[[IO[bytes]], Piece]) -> None:
        """Have ``write`` fill a file, which takes the piece's name only if it is right. Other ranks may try too."""
        try:
            filesystem, folder = fsspec.url_to_fs(self._draft)
            filesystem.makedirs(folder, exist_ok=True)
            with filesystem.open(own := posixpath.join(folder, partials.partial_name()), "wb") as file:
                problem = None if write(file) == piece else "its state differs from its replicas'"
            storage.flush(filesystem, own)
            if problem is None:
                storage.replace(filesystem, own, posixpath.join(folder, piece.name))
                problem = None if self.holds(piece) else "the file differs from what was written"
            storage.remove(filesystem, own)
        except Exception as error:  # each file system has its own
            problem = f"{type(error).__name__}: {error}"
        if problem is not None:
            warnings.warn(
                f"{socket.gethostname()} could not write `{piece.name}` of {self.path}: {problem}. Check that host's"
                " memory and its storage. A replica tries next.",
                stacklevel=2,
            )

    @override
    def draft(self, checkpoint: dict[str, Any], digest: str) -> None:
        entry = checkpoint["draco"]["pieces"]
        index, (filesystem, folder) = Index.unpack(entry), fsspec.url_to_fs(self._draft)
        main = CheckpointFile(self._io, posixpath.join(self._draft, MAIN_FILE), None)
        try:
            main.draft(checkpoint, digest)
            main.publish()
        finally:
            main.discard()
        filesystem.pipe_file(path := posixpath.join(folder, TORCH_INDEX), content := index.for_torch())
        storage.flush(filesystem, path)
        if not entry["metadata"] == blake3(content).hexdigest() == digest_of_file(f"{self._draft}/{TORCH_INDEX}"):
            raise Miswritten(f"`{TORCH_INDEX}` was written wrongly. Check its host's memory and storage.")
        names = [piece.name for piece in index.pieces]
        if lacking := set(names) - set(storage.names_in(filesystem, folder)):
            raise FileNotFoundError(f"Its host doesn't see `{min(lacking)}`. All nodes must share the folder.")
        self._publish = lambda: self._replace(names, pending_index(entry["metadata"]))

    @override
    def void(self, draft: object) -> None:
        if self._draft:
            storage.remove_tree(*fsspec.url_to_fs(self._draft))

    def _replace(self, pieces: list[str], pending: str) -> None:
        """The main file names the pieces, and replacing it is the one step that counts."""
        (filesystem, target), draft = fsspec.url_to_fs(self.path), fsspec.url_to_fs(self._draft)[1]

        def move(name: str, new_name: str, source: str = draft) -> None:
            storage.replace(filesystem, posixpath.join(source, name), posixpath.join(target, new_name))

        if filesystem.isfile(target) or (storage.is_local(filesystem) and filesystem.islink(target)):
            filesystem.rm_file(target)
        if storage.is_local(filesystem) and not filesystem.exists(target):
            storage.replace(filesystem, draft, target)
            return
        earlier = {name for name in storage.names_in(filesystem, target) if is_piece(name)} - {MAIN_FILE, TORCH_INDEX}
        for name in pieces:
            move(name, name)
        move(TORCH_INDEX, pending)
        move(MAIN_FILE, MAIN_FILE)
        move(pending, TORCH_INDEX, target)
        for name in earlier - set(pieces):
            storage.remove(filesystem, posixpath.join(target, name))
        storage.remove_tree(filesystem, draft)
