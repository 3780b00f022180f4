"""The tensors of a sharded checkpoint: files in the format of ``torch.distributed.checkpoint``, and our index of them.

The index is an entry of the checkpoint's own file, and is voted with it. It holds each file's digest. torch's own index
is a pickle, so that is written for other programs, and never read here.
"""

import posixpath
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import IO, Any, NamedTuple

import fsspec
import torch
from blake3 import blake3
from torch import Tensor

from lightning_draco.compat import dcp
from lightning_draco.errors import DracoError
from lightning_draco.state.slices import Cut, Part, Path

# Lightning's name for the file with all that is no tensor, and torch's for its index.
MAIN_FILE, TORCH_INDEX = "meta.pt", ".metadata"
SUFFIX = ".distcp"

_DIGITS_IN_NAME = 16
_BLOCK_BYTES = 1 << 24


class Piece(NamedTuple):
    """One file. Each of its ``rows`` gives a tensor's number, and the offset and length of ``shard``'s part of it."""

    section: str
    shard: int
    digest: str
    rows: list[list[int]]

    @property
    def name(self) -> str:
        """Another content has another name, so a save replaces nothing that the earlier checkpoint needs."""
        return f"{self.section}-{self.shard}-{self.digest[:_DIGITS_IN_NAME]}{SUFFIX}"


class _Hashing:
    """A stream that keeps a digest of what is written, and passes that on to ``file``, if there is one."""

    def __init__(self, file: IO[bytes] | None) -> None:
        self.hash, self._file, self._length = blake3(), file, 0

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        self.hash.update(view)
        self._length += len(view)
        return len(view) if self._file is None else self._file.write(view)

    def tell(self) -> int:
        return self._length

    def flush(self) -> None:
        pass

    close = flush


def section_of(path: Path, cut: Cut) -> str:
    """Tensors that are read at one time and by the same ranks share a file."""
    return "optimizer" if path[0] == "optimizer_states" else "whole" if cut.dim is None else "weights"


def write_piece(section: str, shard: int, parts: Mapping[int, Part], file: IO[bytes] | None) -> Piece:
    """Write this rank's ``parts``, by their numbers. With no ``file``, only find out what that would hold."""
    stream = _Hashing(file)
    places = dcp.write_tensors(
        stream, {str(number): part.own for number, part in parts.items() if part.own is not None}
    )
    return Piece(section, shard, stream.hash.hexdigest(), [[int(name), *place] for name, place in places.items()])


def digest_of_file(url: str) -> str | None:
    """The BLAKE3 digest, or ``None`` if there is no such file."""
    filesystem, path = fsspec.url_to_fs(url)
    filesystem.invalidate_cache(posixpath.dirname(path))
    try:
        with filesystem.open(path, "rb") as file:
            digest = blake3()
            while block := file.read(_BLOCK_BYTES):
                digest.update(block)
    except (FileNotFoundError, IsADirectoryError):
        return None
    return digest.hexdigest()


@dataclass(frozen=True)
class Index:
    """What a sharded checkpoint holds, and where.

    Attributes:
        num_shards: Of the job that saved it.
        tensors: Each one's place in the checkpoint, and how it is cut.
    """

    num_shards: int
    tensors: Sequence[tuple[Path, Cut]]
    pieces: Sequence[Piece]

    def pack(self) -> dict[str, Any]:
        """As plain values."""
        return {
            "shards": self.num_shards,
            "tensors": [[list(path), list(cut.shape), str(cut.dtype), *cut[2:]] for path, cut in self.tensors],
            "files": [list(piece) for piece in self.pieces],
            "metadata": blake3(self.for_torch()).hexdigest(),
        }

    @classmethod
    def unpack(cls, entry: Any) -> "Index":
        """Undo `pack`."""
        try:
            tensors = [
                (tuple(path), Cut(tuple(shape), getattr(torch, dtype.removeprefix("torch.")), dim, owner))
                for path, shape, dtype, dim, owner in entry["tensors"]
            ]
            return cls(entry["shards"], tensors, [Piece(*row) for row in entry["files"]])
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise DracoError(f"The list of pieces in `{MAIN_FILE}` was changed after it was saved.") from error

    def for_torch(self) -> bytes:
        """The content of torch's index."""
        chunks: dict[int, list[dcp.Chunk]] = defaultdict(list)
        for piece in self.pieces:
            for number, offset, length in piece.rows:
                cut = self.tensors[number][1]
                starts, sizes = [0] * len(cut.shape), list(cut.shape)
                if cut.dim is not None:
                    span = cut.span(piece.shard, self.num_shards)
                    starts[cut.dim], sizes[cut.dim] = span.start, len(span)
                chunks[number].append(dcp.Chunk(starts, sizes, piece.name, offset, length))
        return dcp.index_of([(path, *cut[:2], chunks[number]) for number, (path, cut) in enumerate(self.tensors)])


class Folder:
    """A sharded checkpoint that is being read. No tensor leaves it before its whole piece has matched its digest."""

    def __init__(self, path: str, entry: Any) -> None:
        self.index = Index.unpack(entry)
        self._path = path
        self._torch_digest = str(entry.get("metadata"))

    def check(self, *, thoroughly: bool) -> None:
        """Raise if a piece is missing or of another size, or, ``thoroughly``, if one has any other content."""
        for piece in self.index.pieces:
            filesystem, path = fsspec.url_to_fs(self._url(piece.name))
            if not filesystem.isfile(path):
                raise self._refusal(piece.name, "is missing")
            is_changed = filesystem.size(path) != sum(length for _, _, length in piece.rows)
            if is_changed or (thoroughly and digest_of_file(self._url(piece.name)) != piece.digest):
                raise self._refusal(piece.name)
        # A save that was killed at its very end has left it under the second name.
        found = [digest_of_file(self._url(name)) for name in (TORCH_INDEX, pending_index(self._torch_digest))]
        if self._torch_digest not in found:
            raise self._refusal(TORCH_INDEX, "is missing") if found[0] is None else self._refusal(TORCH_INDEX)

    def read(self, spans: Mapping[int, range | None]) -> dict[int, Tensor]:
        """Some tensors, by their numbers: of each, a span along the dimension that it was cut in, or all of it."""
        tensors, wanted, count = {}, {}, self.index.num_shards
        for number, span in spans.items():
            cut = self.index.tensors[number][1]
            shape = list(cut.shape)
            if cut.dim is not None:
                wanted[number] = range(shape[cut.dim]) if span is None else span
                shape[cut.dim] = len(wanted[number])
            tensors[number] = torch.empty(shape, dtype=cut.dtype, device="cpu")
        for piece in self.index.pieces:
            copies: dict[int, Callable[[Tensor], object]] = {}
            for number in (number for number, _, _ in piece.rows if number in tensors):
                cut = self.index.tensors[number][1]
                if cut.dim is None:
                    copies[number] = tensors[number].copy_
                elif copy := _overlap(tensors[number], wanted[number], cut.span(piece.shard, count), cut.dim):
                    copies[number] = copy
            for number, tensor in self._tensors_in(piece, copies.keys()) if copies else ():
                try:
                    copies[number](tensor)
                except (RuntimeError, TypeError, IndexError, AttributeError) as error:
                    raise self._refusal(piece.name) from error
        return tensors

    def _tensors_in(self, piece: Piece, numbers: Collection[int]) -> Iterator[tuple[int, Tensor]]:
        digest = blake3()
        filesystem, path = fsspec.url_to_fs(self._url(piece.name))
        with filesystem.open(path, "rb") as file:
            for number, _, length in sorted(piece.rows, key=lambda row: row[1]):
                digest.update(data := file.read(length))
                if number in numbers:
                    try:
                        tensor = torch.load(BytesIO(data), "cpu", weights_only=True)
                    except Exception as error:  # wrong bytes can raise anything
                        raise self._refusal(piece.name) from error
                    yield number, tensor
        if digest.hexdigest() != piece.digest:
            raise self._refusal(piece.name)

    def _url(self, name: str) -> str:
        return posixpath.join(self._path, posixpath.basename(name))

    def _refusal(self, name: str, what: str = "was changed after it was saved") -> DracoError:
        return DracoError(
            f"The piece `{name}` of the checkpoint {self._path} {what}. Copy the whole folder again, with its hidden"
            " files, or resume from another checkpoint that passes `draco-verify`."
        )


def pending_index(digest: str) -> str:
    """The name of torch's index, until the checkpoint that it belongs to has replaced the earlier one."""
    return f"{TORCH_INDEX}.{digest[:_DIGITS_IN_NAME]}"


def is_piece(name: str) -> bool:
    """Whether a sharded checkpoint's save may have written a file of this name."""
    return name == MAIN_FILE or name.endswith(SUFFIX) or name.startswith(TORCH_INDEX)


def main_file(path: str) -> str:
    """The file that ``torch.load`` reads of a checkpoint: itself, or one in its folder."""
    filesystem, plain_path = fsspec.url_to_fs(path)
    return posixpath.join(path, MAIN_FILE) if filesystem.isdir(plain_path) else path


def _overlap(target: Tensor, wanted: range, stored: range, dim: int) -> Callable[[Tensor], object] | None:
    start, stop = max(wanted.start, stored.start), min(wanted.stop, stored.stop)
    if start >= stop:
        return None
    room = target.narrow(dim, start - wanted.start, stop - start)
    return lambda tensor: room.copy_(tensor.narrow(dim, start - stored.start, stop - start))
