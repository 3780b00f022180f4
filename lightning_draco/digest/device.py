"""Hashes on the device, by launching the kernels on its current stream.

The kernels get bare addresses. Memory that is let go after a launch is safe, as for any of torch's operations: the
allocator hands it out again only to later work on the same stream.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lightning_draco.digest import kernels
from lightning_draco.digest.base import CHECKSUM_BYTES, DIGEST_BYTES, Hasher
from lightning_draco.digest.memory import Part, as_tensor, flat_bytes, is_plain, length_of, to_device
from lightning_draco.digest.pieces import Piece, address_of, pieces_of, windows_of
from lightning_draco.digest.plans import (
    CHUNK_BYTES,
    COLUMNS,
    NODE_BYTES,
    Plan,
    Sizes,
    chunks_in,
    plan_hashing,
    plan_merging,
)
from lightning_draco.digest.sums import seed_of

_ROW_BYTES = COLUMNS * 8
# The fast path of the kernel needs each chunk to start at a multiple of this.
_ALIGNMENT = 16
# A table takes 2 kB for a bucket, and a job has some dozens of lengths.
_KEPT_PLANS = 1024
_SIZES = Sizes()


def launch_options(sizes: Sizes = _SIZES) -> dict[str, dict[str, int]]:
    """What each kernel is compiled with, by its name."""
    return {
        "hash_chunks": {"LANES": sizes.lanes, "num_warps": 1},
        "merge_nodes": {"LANES": sizes.lanes, "num_warps": 1},
        "gather_bytes": {"BYTES": 2048, "num_warps": 4},
        "sum_words": {"WORDS": sizes.words, "STEPS": sizes.steps, "num_warps": 4},
    }


class KernelHasher(Hasher):
    """Never waits for the device, and copies nothing from it.

    The device is a CUDA GPU or, under Triton's interpreter, any whose memory is the host's. A plain tensor that is a
    whole message is hashed where it lies, in three launches for each window. Other messages are first gathered, a
    window of them at a time, which takes one launch more.
    """

    def __init__(self, device: torch.device, sizes: Sizes = _SIZES) -> None:
        super().__init__(device)
        self._sizes = sizes
        self._options = launch_options(sizes)
        self._is_cuda = device.type == "cuda"
        self._plan_for_one = lru_cache(_KEPT_PLANS)(self._upload_plan_for_one)

    def digests(self, messages: Sequence[Sequence[Part]]) -> Tensor:
        """The BLAKE3 digest of each message, whose parts count as joined, in a row of ``DIGEST_BYTES``."""
        window = self._sizes.window
        lengths = [sum(map(length_of, parts)) for parts in messages]
        digests = torch.empty((len(messages), DIGEST_BYTES), dtype=torch.uint8, device=self.device)
        with self._selected():
            for start, stop in _batches(lengths, window):
                target = digests.data_ptr() + start * DIGEST_BYTES
                if lengths[start] > window:
                    self._hash_long(messages[start], lengths[start], target)
                else:
                    self._hash([list(pieces_of(parts, self.device, window)) for parts in messages[start:stop]], target)
        return digests

    def checksum(self, tensor: Tensor) -> Tensor:
        """The same bytes as ``word_sums`` gives."""
        totals = torch.zeros(CHECKSUM_BYTES, dtype=torch.uint8, device=self.device)
        if length := tensor.nbytes:
            if tensor.device != self.device or not is_plain(tensor):
                tensor = to_device(flat_bytes(tensor), self.device)
            programs = -(-length // (8 * self._sizes.words * self._sizes.steps))
            with self._selected():
                self._launch("sum_words", programs, address_of(tensor), length, seed_of(length), totals.data_ptr())
        return totals

    def _hash_long(self, parts: Sequence[Part], length: int, target: int) -> None:
        """A window is a complete subtree, so each is hashed to one node, and those are merged."""
        window = self._sizes.window
        count = -(-length // window)
        nodes = self._empty(count * NODE_BYTES)
        for index, pieces in enumerate(windows_of(pieces_of(parts, self.device, window), window)):
            self._hash([pieces], nodes.data_ptr() + index * NODE_BYTES, index * window // CHUNK_BYTES, root=0)
        plan = plan_merging(count, self._sizes.run)
        self._merge(plan, self._upload(plan.table), nodes, target, root=1)

    def _hash(self, messages: list[list[Piece]], target: int, first_chunk: int = 0, root: int = 1) -> None:
        spans, scratch = self._gather(messages)
        base = spans[0][0]
        if len(spans) == 1:
            plan, table = self._plan_for_one(spans[0][1], self._stream())
        else:
            plan = plan_hashing([(address - base, length) for address, length in spans], self._sizes.run)
            table = self._upload(plan.table)
        nodes = self._empty(plan.chunks * NODE_BYTES)
        arguments = table.data_ptr(), plan.messages, base, nodes.data_ptr(), plan.chunks, first_chunk, root
        self._launch("hash_chunks", -(-plan.chunks // self._sizes.lanes), *arguments)
        del scratch
        self._merge(plan, table, nodes, target, root)

    def _merge(self, plan: Plan, table: Tensor, nodes: Tensor, target: int, root: int) -> None:
        for first_row, programs, stride in plan.merges:
            rows = table.data_ptr() + first_row * _ROW_BYTES
            self._launch("merge_nodes", programs, rows, nodes.data_ptr(), stride, target, root)

    def _gather(self, messages: list[list[Piece]]) -> tuple[list[tuple[int, int]], Tensor | None]:
        """The address and length of each message in one piece, and the memory of those that had to be joined."""
        spans: list[tuple[int, int]] = []
        moved, copies, end = [], [], 0
        for pieces in messages:
            if len(pieces) == 1 and isinstance(pieces[0], Tensor):
                spans.append((address_of(pieces[0]), pieces[0].nbytes))
                continue
            start = end = end + -end % _ALIGNMENT
            for piece in pieces:
                copies.append((piece, end))
                end += piece.nbytes
            moved.append(len(spans))
            spans.append((start, end - start))
        if not copies:
            return spans, None
        scratch = self._empty(end)
        self._copy(copies, scratch)
        base = scratch.data_ptr()
        for index in moved:
            spans[index] = base + spans[index][0], spans[index][1]
        return spans, scratch

    def _copy(self, copies: list[tuple[Piece, int]], scratch: Tensor) -> None:
        """Put each piece at its offset in ``scratch``. The host's pieces travel together."""
        joined = bytearray().join(piece for piece, _ in copies if isinstance(piece, memoryview))
        uploaded = to_device(as_tensor(joined), self.device)
        next_uploaded, most = uploaded.data_ptr(), self._sizes.piece
        rows: list[int] = []
        for piece, offset in copies:
            length = piece.nbytes
            if isinstance(piece, Tensor):
                address = address_of(piece)
            else:
                address, next_uploaded = next_uploaded, next_uploaded + length
            for start in range(0, length, most):
                rows += address + start, offset + start, min(most, length - start)
        table = self._upload(rows)
        self._launch("gather_bytes", len(rows) // COLUMNS, table.data_ptr(), scratch.data_ptr())

    def _upload_plan_for_one(self, length: int, stream: int) -> tuple[Plan, Tensor]:
        """Each ``stream`` keeps its own table: another could read it before it has arrived, or after it is let go."""
        plan = plan_hashing([(0, length)], self._sizes.run)
        return plan, self._upload(plan.table)

    def _upload(self, table: list[int]) -> Tensor:
        return to_device(torch.from_numpy(np.array(table, dtype=np.int64)), self.device)

    def _empty(self, length: int) -> Tensor:
        return torch.empty(length, dtype=torch.uint8, device=self.device)

    def _launch(self, name: str, programs: int, *arguments: int) -> None:
        getattr(kernels, name)[(programs,)](*arguments, **self._options[name])

    def _selected(self) -> AbstractContextManager[object]:
        """Triton launches on the current device, whichever holds the data."""
        return torch.cuda.device(self.device.index) if self._is_cuda else nullcontext()

    def _stream(self) -> int:
        return torch.cuda.current_stream(self.device.index).cuda_stream if self._is_cuda else 0


def _batches(lengths: Sequence[int], window: int) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of messages that fit a window together. A longer message is alone."""
    start, room = 0, window
    for index, length in enumerate(lengths):
        padded = chunks_in(length) * CHUNK_BYTES
        if padded > room and index > start:
            yield start, index
            start, room = index, window
        room -= padded
    if lengths:
        yield start, len(lengths)
