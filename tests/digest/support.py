"""Runs the kernels in Triton's interpreter or on a GPU, and says what they should give."""

import functools

import numpy as np
import torch
from blake3 import blake3
from triton.runtime.interpreter import InterpretedFunction
from triton.runtime.jit import JITFunction

from tests.ranks import run

CPU = torch.device("cpu")
DTYPES = (
    torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64, torch.float8_e4m3fn, torch.float16,
    torch.bfloat16, torch.float32, torch.float64, torch.complex64, torch.complex128,
)  # fmt: skip


def forked(scenario, timeout=900):
    """Neither the interpreter's patches nor a CUDA context may stay in the process that later tests fork from."""
    return run(lambda rank: scenario(), 1, timeout=timeout)[0]


def interpreted(scenario):
    """Call ``scenario`` with Triton's interpreter. ``TRITON_INTERPRET`` would have had to be set before its import."""

    def with_interpreter():
        twin = functools.cache(InterpretedFunction)
        JITFunction.run = lambda self, *args, **kwargs: twin(self.fn).run(*args, **kwargs)
        JITFunction.__call__ = call
        return scenario()

    def call(self, *args, **kwargs):
        # Ours need only the patches that the launch has made. Making them again is a quarter of the time.
        function = nested(self.fn)
        return (function.rewrite() if self.fn.__module__.startswith("lightning_draco") else function)(*args, **kwargs)

    nested = functools.cache(InterpretedFunction)
    return forked(with_interpreter)


def noise(length, device=CPU):
    """Bytes that start at a multiple of 64."""
    data = np.random.default_rng(length).integers(256, size=length, dtype=np.uint8)
    return torch.from_numpy(data).to(device, copy=True)


def plain_bytes(part):
    """A part's bytes, by another way than the package's."""
    if not isinstance(part, torch.Tensor):
        return bytes(part)
    copy = torch.empty(part.numel(), dtype=part.dtype)
    # A copy from a GPU gets the sign of a strided, negated view wrong.
    copy.view(part.shape).copy_(part.detach().clone())
    return copy.view(torch.uint8).numpy().tobytes() if part.numel() else b""


def reference_digest(parts):
    return blake3(b"".join(map(plain_bytes, parts))).digest()


def mismatches(hasher, messages):
    """The index and length of each message whose digest isn't the ``blake3`` package's."""
    digests = hasher.digests(messages).cpu().numpy()
    return [
        (index, sum(len(plain_bytes(part)) for part in parts))
        for index, (parts, digest) in enumerate(zip(messages, digests, strict=True))
        if digest.tobytes() != reference_digest(parts)
    ]


def of_each_dtype(device, values):
    """A tensor of each dtype, that starts one value into its storage."""
    data = noise(16 * (values + 1), device)
    return [(data % 2 if dtype == torch.bool else data).view(dtype)[1 : values + 1] for dtype in DTYPES]


def of_each_layout(device):
    """Small tensors whose memory isn't their values in order, and other odd ones."""
    matrix = torch.arange(60.0, device=device).view(6, 10)
    rotated = torch.complex(matrix, matrix + 1)
    return [
        matrix.t(), matrix[:, 3], matrix[::2, 1:7], matrix[0].expand(3, 10), matrix[2, 3], matrix[:0], rotated.conj(),
        rotated.conj().imag, matrix.view(1, 3, 4, 5).contiguous(memory_format=torch.channels_last),
        torch.nn.Parameter(matrix),
    ]  # fmt: skip


def in_several_parts(device):
    """Short messages that have to be gathered, from the device and from the host."""
    data = noise(1000, device)
    return [
        [b"only on the host"],
        [b"header", data[3:700], bytearray(b"!"), data[:0], memoryview(np.arange(5, dtype=np.int32))],
        [data[:1], data[7:8].expand(5), data[16:80].view(torch.float32), torch.arange(3)],
        [],
        [b"", data[:0]],
    ]
