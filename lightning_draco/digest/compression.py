"""BLAKE3's compression function in Triton, for one block in each lane. The names are the specification's.

Each word is a variable of its own: that keeps it in a register, and Triton 3.2 can't pass tuples.
"""

import triton
import triton.language as tl

CHUNK_START = tl.constexpr(1)
CHUNK_END = tl.constexpr(2)
PARENT = tl.constexpr(4)
ROOT = tl.constexpr(8)


@triton.jit
def initial_value(LANES: tl.constexpr):
    """The eight words of the IV."""
    return (
        tl.full([LANES], 0x6A09E667, tl.uint32),
        tl.full([LANES], 0xBB67AE85, tl.uint32),
        tl.full([LANES], 0x3C6EF372, tl.uint32),
        tl.full([LANES], 0xA54FF53A, tl.uint32),
        tl.full([LANES], 0x510E527F, tl.uint32),
        tl.full([LANES], 0x9B05688C, tl.uint32),
        tl.full([LANES], 0x1F83D9AB, tl.uint32),
        tl.full([LANES], 0x5BE0CD19, tl.uint32),
    )


@triton.jit
def compress(v0, v1, v2, v3, v4, v5, v6, v7, block, counter, length, flags, LANES: tl.constexpr):
    """The next chaining value. ``block`` has 16 words a lane; the others have one value a lane."""
    even, odd = tl.split(tl.reshape(block, [LANES, 2, 2, 2, 2]))
    m0, m2, m4, m6, m8, m10, m12, m14 = _unpack(even)
    m1, m3, m5, m7, m9, m11, m13, m15 = _unpack(odd)
    v8, v9, v10, v11, _, _, _, _ = initial_value(LANES)
    v12, v13, v14, v15 = counter.to(tl.uint32), (counter >> 32).to(tl.uint32), length.to(tl.uint32), flags.to(tl.uint32)
    for _round in tl.static_range(7):
        v0, v4, v8, v12 = _g(v0, v4, v8, v12, m0, m1)
        v1, v5, v9, v13 = _g(v1, v5, v9, v13, m2, m3)
        v2, v6, v10, v14 = _g(v2, v6, v10, v14, m4, m5)
        v3, v7, v11, v15 = _g(v3, v7, v11, v15, m6, m7)
        v0, v5, v10, v15 = _g(v0, v5, v10, v15, m8, m9)
        v1, v6, v11, v12 = _g(v1, v6, v11, v12, m10, m11)
        v2, v7, v8, v13 = _g(v2, v7, v8, v13, m12, m13)
        v3, v4, v9, v14 = _g(v3, v4, v9, v14, m14, m15)
        m0, m1, m2, m3, m4, m5, m6, m7, m8, m9, m10, m11, m12, m13, m14, m15 = (
            m2, m6, m3, m10, m7, m0, m4, m13, m1, m11, m12, m5, m9, m14, m15, m8,
        )  # fmt: skip
    return v0 ^ v8, v1 ^ v9, v2 ^ v10, v3 ^ v11, v4 ^ v12, v5 ^ v13, v6 ^ v14, v7 ^ v15


@triton.jit
def pack(h0, h1, h2, h3, h4, h5, h6, h7, LANES: tl.constexpr):
    """A chaining value as a row of eight words a lane."""
    even, odd = tl.join(tl.join(h0, h4), tl.join(h2, h6)), tl.join(tl.join(h1, h5), tl.join(h3, h7))
    return tl.reshape(tl.join(even, odd), [LANES, 8])


@triton.jit
def _unpack(words):
    """The eight words that each lane has in the shape (2, 2, 2), in order."""
    even, odd = tl.split(words)
    w04, w26 = tl.split(even)
    w15, w37 = tl.split(odd)
    w0, w4 = tl.split(w04)
    w2, w6 = tl.split(w26)
    w1, w5 = tl.split(w15)
    w3, w7 = tl.split(w37)
    return w0, w1, w2, w3, w4, w5, w6, w7


@triton.jit
def _g(a, b, c, d, x, y):
    # Each pair of shifts compiles to one funnel shift. The sums must wrap: a plain `+` traps under TRITON_DEBUG=1.
    a = tl.add(tl.add(a, x, sanitize_overflow=False), b, sanitize_overflow=False)
    d ^= a
    d = (d >> 16) | (d << 16)
    c = tl.add(c, d, sanitize_overflow=False)
    b ^= c
    b = (b >> 12) | (b << 20)
    a = tl.add(tl.add(a, y, sanitize_overflow=False), b, sanitize_overflow=False)
    d ^= a
    d = (d >> 8) | (d << 24)
    c = tl.add(c, d, sanitize_overflow=False)
    b ^= c
    b = (b >> 7) | (b << 25)
    return a, b, c, d
