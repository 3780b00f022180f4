"""The Triton kernels. ``plans`` writes the tables that they read, and ``device`` launches them.

All arguments are 64-bit integers, addresses too, and none is specialised: each kernel compiles once, for all lengths,
dtypes and offsets. A node is a chaining value of 32 bytes.
"""

import triton
import triton.language as tl

from lightning_draco.digest import sums
from lightning_draco.digest.compression import CHUNK_END, CHUNK_START, PARENT, ROOT, compress, initial_value, pack

_PLACE = tl.constexpr(sums.PLACE)
_STIR_0, _STIR_1, _STIR_2 = map(tl.constexpr, sums.STIRS)


@triton.jit(do_not_specialize=["table", "messages", "base", "nodes", "chunks", "first_chunk", "root"])
def hash_chunks(
    table: tl.int64,
    messages: tl.int64,
    base: tl.int64,
    nodes: tl.int64,
    chunks: tl.int64,
    first_chunk: tl.int64,
    root: tl.int64,
    LANES: tl.constexpr,
):
    """Hash one chunk in each lane, to one node. The chunks of all messages are numbered in one run.

    A row of ``table`` has the number of a message's first chunk, its offset from ``base``, and its length. If the
    message is a window of a longer one, it starts at that one's chunk ``first_chunk``, and ``root`` is 0, not 1.
    """
    rows = _pointer(table, tl.int64)
    slot = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    # Spare lanes repeat the last chunk, so that their loads need no mask.
    chunk = tl.minimum(slot, chunks - 1)
    row = tl.zeros([LANES], tl.int64)
    candidates = messages.to(tl.int64)
    while candidates > 1:
        half = candidates >> 1
        row = tl.where(tl.load(rows + 3 * (row + half)) <= chunk, row + half, row)
        candidates -= half
    index = chunk - tl.load(rows + 3 * row)
    address = base + tl.load(rows + 3 * row + 1) + index * 1024
    total = tl.load(rows + 3 * row + 2)
    length = tl.minimum(total - index * 1024, 1024).to(tl.int32)
    counter = first_chunk + index
    end = tl.where((total <= 1024) & (root != 0), CHUNK_END + ROOT, CHUNK_END)

    h0, h1, h2, h3, h4, h5, h6, h7 = initial_value(LANES)
    if tl.max((address & 15).to(tl.int32) + (1024 - length), 0) == 0:
        # Four neighbouring threads load the 64 bytes of a block, and shared memory turns them over to its lane.
        words = _aligned(address, tl.uint32)[:, None] + tl.arange(0, 16)[None, :]
        for step in tl.range(0, 16, num_stages=3):
            flags = tl.where(step == 15, end, tl.where(step == 0, CHUNK_START, 0))
            h0, h1, h2, h3, h4, h5, h6, h7 = compress(
                h0, h1, h2, h3, h4, h5, h6, h7, tl.load(words + step * 16), counter, tl.full([LANES], 64, tl.int32),
                flags, LANES,
            )  # fmt: skip
    else:
        # An empty message has one empty block.
        last = tl.maximum(length - 1, 0) >> 6
        for step in range(tl.max(last, 0) + 1):
            left = length - step * 64
            block = _load_ragged((address + step * 64)[:, None], tl.arange(0, 16)[None, :], left[:, None])
            flags = tl.where(step == last, end, 0) | tl.where(step == 0, CHUNK_START, 0)
            n0, n1, n2, n3, n4, n5, n6, n7 = compress(
                h0, h1, h2, h3, h4, h5, h6, h7, block, counter, tl.minimum(left, 64), flags, LANES
            )
            on = step <= last
            h0, h1, h2, h3 = tl.where(on, n0, h0), tl.where(on, n1, h1), tl.where(on, n2, h2), tl.where(on, n3, h3)
            h4, h5, h6, h7 = tl.where(on, n4, h4), tl.where(on, n5, h5), tl.where(on, n6, h6), tl.where(on, n7, h7)
    targets = _nodes(nodes, slot)[:, None] + tl.arange(0, 8)[None, :]
    tl.store(targets, pack(h0, h1, h2, h3, h4, h5, h6, h7, LANES), mask=(slot < chunks)[:, None])


@triton.jit(do_not_specialize=["table", "nodes", "stride", "digests", "root"])
def merge_nodes(
    table: tl.int64, nodes: tl.int64, stride: tl.int64, digests: tl.int64, root: tl.int64, LANES: tl.constexpr
):
    """Merge a run of nodes, ``stride`` apart, into its first. Each program has a run, and touches no other.

    A row of ``table`` has the run's first node, its number of nodes, and the row of ``digests`` for the result, or -1
    if a later launch merges it further. A parent overwrites its left child and an odd node stays, which gives BLAKE3's
    tree: each left subtree is the largest complete one.
    """
    row = _pointer(table, tl.int64) + 3 * tl.program_id(0).to(tl.int64)
    first, count, target = tl.load(row), tl.load(row + 1).to(tl.int32), tl.load(row + 2)
    top = tl.where((target >= 0) & (root != 0), PARENT + ROOT, PARENT)
    apart = stride.to(tl.int64)
    columns = tl.arange(0, 16)[None, :]
    while count > 1:
        flags = tl.zeros([LANES], tl.int32) + tl.where(count == 2, top, PARENT)
        for start in range(0, count >> 1, LANES):
            pair = start + tl.arange(0, LANES)
            on = (pair < count >> 1)[:, None]
            left = _nodes(nodes, first + pair * 2 * apart)[:, None]
            children = tl.load(left + (columns // 8 * (apart - 1) * 8 + columns), mask=on, other=0)
            h0, h1, h2, h3, h4, h5, h6, h7 = initial_value(LANES)
            h0, h1, h2, h3, h4, h5, h6, h7 = compress(
                h0, h1, h2, h3, h4, h5, h6, h7, children, tl.zeros([LANES], tl.int64),
                tl.full([LANES], 64, tl.int32), flags, LANES,
            )  # fmt: skip
            # Threads read what others write, in both orders. The interpreter would pass without either barrier.
            tl.debug_barrier()
            tl.store(left + tl.arange(0, 8)[None, :], pack(h0, h1, h2, h3, h4, h5, h6, h7, LANES), mask=on)
        tl.debug_barrier()
        count = (count + 1) >> 1
        apart *= 2
    if target >= 0:
        tl.store(_nodes(digests, target) + tl.arange(0, 8), tl.load(_nodes(nodes, first) + tl.arange(0, 8)))


@triton.jit(do_not_specialize=["table", "scratch"])
def gather_bytes(table: tl.int64, scratch: tl.int64, BYTES: tl.constexpr):
    """Copy one piece in each program. A row of ``table`` has its address, its offset in ``scratch``, and its length."""
    row = _pointer(table, tl.int64) + 3 * tl.program_id(0).to(tl.int64)
    source, target = _pointer(tl.load(row), tl.uint8), _pointer(scratch + tl.load(row + 1), tl.uint8)
    length = tl.load(row + 2).to(tl.int32)
    for start in range(0, length, BYTES):
        at = start + tl.arange(0, BYTES)
        tl.store(target + at, tl.load(source + at, mask=at < length), mask=at < length)


@triton.jit(do_not_specialize=["address", "length", "seed", "totals"])
def sum_words(
    address: tl.int64, length: tl.int64, seed: tl.int64, totals: tl.int64, WORDS: tl.constexpr, STEPS: tl.constexpr
):
    """Add ``STEPS`` times ``WORDS`` words in each program to the two ``totals``, as ``sums`` defines them."""
    first = tl.program_id(0).to(tl.int64) * (WORDS * STEPS)
    start = address + first * 8
    left = tl.minimum(length - first * 8, WORDS * STEPS * 8).to(tl.int32)
    at = tl.arange(0, WORDS)
    keys = (first + at).to(tl.uint64) * _PLACE + seed.to(tl.uint64)
    stride = tl.full([WORDS], WORDS, tl.uint64) * _PLACE
    second, third = tl.zeros([WORDS], tl.uint64), tl.zeros([WORDS], tl.uint64)
    if (left == WORDS * STEPS * 8) & ((start & 15) == 0):
        words = _aligned(start, tl.uint64) + at
        for step in range(STEPS):
            twice, thrice = _stir(tl.load(words + step * WORDS) + keys)
            second, third, keys = second + twice, third + thrice, keys + stride
    else:
        for offset in range(0, left, WORDS * 8):
            low, high = tl.split(
                _load_ragged(start + offset, at[:, None] * 2 + tl.arange(0, 2)[None, :], left - offset)
            )
            twice, thrice = _stir((high.to(tl.uint64) << 32 | low.to(tl.uint64)) + keys)
            on = at * 8 < left - offset
            second, third, keys = (
                tl.where(on, second + twice, second),
                tl.where(on, third + thrice, third),
                keys + stride,
            )
    tl.atomic_add(_pointer(totals, tl.uint64), tl.sum(second, 0), sem="relaxed")
    tl.atomic_add(_pointer(totals, tl.uint64) + 1, tl.sum(third, 0), sem="relaxed")


@triton.jit
def _stir(words):
    once = (words ^ (words >> 32)) * _STIR_0
    twice = (once ^ (once >> 32)) * _STIR_1
    twice ^= twice >> 32
    thrice = twice * _STIR_2
    return twice, thrice ^ (thrice >> 32)


@triton.jit
def _load_ragged(address, index, length):
    """The 32-bit words ``index`` of ``length`` bytes at any ``address``, with zeros after the last byte.

    It loads only aligned words that hold at least one of those bytes, so it can't leave their pages.
    """
    skew = (address & 3).to(tl.int32)
    words = _pointer(address - skew, tl.uint32) + index
    wanted = tl.minimum(length - index * 4, 4)
    low = tl.load(words, mask=wanted > 0, other=0)
    high = tl.load(words + 1, mask=wanted + skew > 4, other=0)
    word = ((high.to(tl.uint64) << 32 | low.to(tl.uint64)) >> (skew * 8).to(tl.uint64)).to(tl.uint32)
    # A shift by 32 or more is undefined. Where nothing is wanted, the word is zero already.
    spare = ((4 - wanted) * 8 & 31).to(tl.uint32)
    return word << spare >> spare


@triton.jit
def _nodes(base, slot):
    return _aligned(base + slot * 32, tl.uint32)


@triton.jit
def _aligned(address, DTYPE: tl.constexpr):
    """A pointer that allows loads of 16 bytes. The hint would be lost if it were put on the result of a call."""
    return tl.multiple_of(address.to(tl.int64).to(tl.pointer_type(DTYPE)), 16)


@triton.jit
def _pointer(address, DTYPE: tl.constexpr):
    return address.to(tl.int64).to(tl.pointer_type(DTYPE))
