"""The few file operations that local folders and fsspec's other file systems need done differently."""

import os
import posixpath
from contextlib import suppress

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem


def is_local(filesystem: AbstractFileSystem) -> bool:
    """Whether the operating system knows its paths, as it does those of a network mount."""
    return isinstance(filesystem, LocalFileSystem)


def names_in(filesystem: AbstractFileSystem, folder: str) -> list[str]:
    """The names in a folder. One that is missing or can't be listed has none."""
    filesystem.invalidate_cache(folder)  # other ranks write there too
    try:
        paths = os.listdir(folder) if is_local(filesystem) else filesystem.ls(folder, detail=False)
    except OSError:
        return []
    return sorted(posixpath.basename(path.rstrip("/")) for path in paths)


def flush(filesystem: AbstractFileSystem, path: str) -> None:
    """See to it that a file outlasts a power cut, and that the next read is of the disk and not of a copy in memory."""
    if is_local(filesystem):
        with open(path, "r+b") as file:
            os.fsync(file.fileno())
            if hasattr(os, "posix_fadvise"):
                with suppress(OSError):
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def replace(filesystem: AbstractFileSystem, source: str, target: str) -> None:
    """Put ``source`` in the place of ``target`` in one step. An object store has no rename, but its copy is one."""
    if is_local(filesystem):
        os.replace(source, target)
        return
    try:
        filesystem.cp_file(source, target)  # `mv` would take a `[` in a name for a pattern
    except NotImplementedError:
        filesystem.mv(source, target)
    remove(filesystem, source)


def remove_tree(filesystem: AbstractFileSystem, path: str) -> None:
    """Like `remove`, for a file or a folder of files."""
    for name in names_in(filesystem, path) if filesystem.isdir(path) else ():
        remove(filesystem, posixpath.join(path, name))
    with suppress(OSError):
        (os.rmdir if is_local(filesystem) and os.path.isdir(path) else filesystem.rm_file)(path)


def remove(filesystem: AbstractFileSystem, path: str) -> None:
    """Remove a file if that is possible. Another rank may have been faster."""
    with suppress(OSError):
        filesystem.rm_file(path)
