"""The sizes that the kernels work in, and the tables that tell each of their programs what to do."""

from collections.abc import Sequence
from typing import NamedTuple

CHUNK_BYTES = 1024
NODE_BYTES = 32
# The numbers in a row of any table.
COLUMNS = 3


class Sizes(NamedTuple):
    """All are powers of two. Tests choose small ones, to reach with kilobytes what otherwise takes gigabytes."""

    # The lanes of a program that hashes or merges: one warp, so that a bucket spreads evenly over a GPU.
    lanes: int = 32
    # The nodes that a program merges. Its last five levels leave lanes idle, so shorter runs waste more.
    run: int = 256
    # The bytes that a launch hashes, which bounds the scratch memory. Two launches merge their nodes.
    window: int = 1 << 26
    # The bytes that a program copies.
    piece: int = 1 << 16
    # A program of the checksum takes `steps` times `words` 64-bit words.
    words: int = 1024
    steps: int = 8


class Merge(NamedTuple):
    """One launch of ``merge_nodes``, whose programs have the rows from ``first_row`` on."""

    first_row: int
    programs: int
    stride: int


class Plan(NamedTuple):
    """How to hash some messages. ``table`` has a row for each of them, and then the rows of the merges."""

    table: list[int]
    messages: int
    chunks: int
    merges: list[Merge]


def chunks_in(length: int) -> int:
    """An empty message has one chunk."""
    return max(1, -(-length // CHUNK_BYTES))


def plan_hashing(spans: Sequence[tuple[int, int]], run: int) -> Plan:
    """The plan for messages that are each given as an offset and a length."""
    table: list[int] = []
    trees, chunks = [], 0
    for target, (offset, length) in enumerate(spans):
        table += chunks, offset, length
        trees.append((chunks, count := chunks_in(length), target))
        chunks += count
    return Plan(table, len(spans), chunks, _add_merges(table, trees, run))


def plan_merging(nodes: int, run: int) -> Plan:
    """The plan for one message whose windows have each been hashed to a node."""
    table: list[int] = []
    return Plan(table, 0, 0, _add_merges(table, [(0, nodes, 0)], run))


def _add_merges(table: list[int], trees: list[tuple[int, int, int]], run: int) -> list[Merge]:
    """Each tree is given as its first node, its number of nodes, and the row for its digest."""
    merges, stride = [], 1
    while trees:
        first_row, unfinished = len(table) // COLUMNS, []
        for first, count, target in trees:
            if count <= run:
                table += first, count, target
                continue
            for start in range(0, count, run):
                table += first + start * stride, min(run, count - start), -1
            unfinished.append((first, -(-count // run), target))
        merges.append(Merge(first_row, len(table) // COLUMNS - first_row, stride))
        trees, stride = unfinished, stride * run
    return merges
