"""Count the instructions of the hashing kernels, project their rates, and measure them if there is a GPU.

    python -m benchmarks.kernel [--megabytes N] [--repeats N]

Triton compiles for an A100 and an H100 with no GPU. The counts are for an aligned gradient bucket, tree included.
"""

import argparse
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from benchmarks.tables import Rows, markdown
from lightning_draco.digest import kernels
from lightning_draco.digest.device import KernelHasher, launch_options
from lightning_draco.digest.hashers import hasher_for
from lightning_draco.digest.plans import CHUNK_BYTES, COLUMNS, Sizes, plan_hashing

BUCKET_MEGABYTES = 25
WARP = 32
# Compute capabilities 8.0 and 9.0 give this many 32-bit sums, shifts or logical results a cycle on a multiprocessor.
INTEGER_LANES = 64
_TOOLS = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"


class Card(NamedTuple):
    """A GPU, with its maker's figures."""

    name: str
    capability: int
    multiprocessors: int
    boost_hertz: float
    memory_rate: float

    @property
    def integer_peak(self) -> float:
        """Instructions a second, over all threads."""
        return self.multiprocessors * INTEGER_LANES * self.boost_hertz

    def rate(self, instructions: float) -> float:
        """Bytes a second at half the integer peak, for ``instructions`` to 64 bytes, if the memory keeps up."""
        return min(self.integer_peak / 2 / instructions * 64, self.memory_rate)


A100 = Card("A100 SXM 40 GB", 80, 108, 1.41e9, 1.555e12)
H100 = Card("H100 SXM", 90, 132, 1.98e9, 3.35e12)
CARDS = (A100, H100)


class Rates(NamedTuple):
    """In GB/s."""

    hashing: float
    checksum: float


class Compiled(NamedTuple):
    """A kernel's machine code. ``loops`` has the indices of each loop's ``opcodes``."""

    registers: int
    spilled_bytes: int
    opcodes: list[str]
    loops: list[range]
    layouts: str

    @property
    def straight(self) -> int:
        """The instructions outside all loops, of whichever branch."""
        return len(self.opcodes) - len({index for loop in self.loops for index in loop})

    @property
    def hot_loop(self) -> list[str]:
        """The longest loop that loads 16 bytes a thread. It is empty if the compiler has unrolled it."""
        bodies = [self.opcodes[loop.start : loop.stop] for loop in self.loops]
        return max(filter(wide_loads, bodies), key=len, default=[])

    def executed(self, thread_bytes: int) -> float:
        """An upper bound on the instructions of a thread that loads ``thread_bytes`` by the aligned branch."""
        hot = self.hot_loop
        return self.straight + (len(hot) * thread_bytes / (16 * wide_loads(hot)) if hot else 0)


def wide_loads(opcodes: Sequence[str]) -> int:
    """How many of the instructions load 16 bytes from the GPU's main memory."""
    return sum(opcode.startswith("LDG") and ".128" in opcode for opcode in opcodes)


@cache
def compile_kernel(name: str, capability: int) -> Compiled:
    """Compile a kernel as ``KernelHasher`` launches it."""
    kernel, constants = getattr(kernels, name), launch_options()[name]
    options = {"num_warps": constants.pop("num_warps")}
    signature = {argument: "constexpr" if argument in constants else "i64" for argument in kernel.arg_names}
    built = triton.compile(ASTSource(kernel, signature, constants), GPUTarget("cuda", capability, WARP), options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(built.asm["cubin"])
        usage, listing = _run("cuobjdump", "-res-usage", file.name), _run("nvdisasm", "-c", file.name)
    used = {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    return Compiled(used["REG"], used["STACK"] + used["LOCAL"], *parse_listing(listing), built.asm["ttgir"])


def _run(tool: str, *arguments: str) -> str:
    return subprocess.run([_TOOLS / tool, *arguments], capture_output=True, text=True, check=True).stdout


def parse_listing(listing: str) -> tuple[list[str], list[range]]:
    """The opcodes of a disassembly, and its loops: a branch back to a label closes one."""
    opcodes, loops, labels = [], [], {}
    for line in listing.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(opcodes)
        elif instruction := re.match(r"\s+/\*\w+\*/\s+(?:@\S+\s+)?([\w.]+)(?:.*`\((\.L\w+)\))?", line):
            opcodes.append(instruction[1])
            if instruction[1].startswith("BRA") and instruction[2] in labels:
                loops.append(range(labels[instruction[2]], len(opcodes)))
    return opcodes, loops


def merge_passes(nodes: int) -> int:
    """How often a program runs the compression to merge ``nodes``. Idle lanes cost as much as busy ones."""
    passes = 0
    while nodes > 1:
        passes += -(-(nodes // 2) // WARP)
        nodes -= nodes // 2
    return passes


def hashing_instructions(capability: int, length: int) -> float:
    """The instructions of all threads together for 64 bytes, in a bucket of ``length`` bytes."""
    sizes = Sizes()
    # A longer one is hashed a window at a time.
    length = min(length, sizes.window)
    plan = plan_hashing([(0, length)], sizes.run)
    runs = plan.table[COLUMNS + 1 :: COLUMNS]
    chunks = -(-plan.chunks // WARP) * WARP * compile_kernel("hash_chunks", capability).executed(CHUNK_BYTES)
    merge = compile_kernel("merge_nodes", capability)
    return (chunks + sum(WARP * merge.executed(64 * merge_passes(nodes)) for nodes in runs)) * 64 / length


def checksum_instructions(capability: int) -> float:
    """The same for the checksum, which has no tree."""
    sizes = Sizes()
    thread_bytes = 8 * sizes.words * sizes.steps // (WARP * launch_options()["sum_words"]["num_warps"])
    return compile_kernel("sum_words", capability).executed(thread_bytes) * 64 / thread_bytes


def projected_rates(card: Card, length: int = BUCKET_MEGABYTES << 20) -> Rates:
    """A projection for a bucket of ``length`` bytes that starts at a multiple of 16. It needs no GPU."""
    counts = hashing_instructions(card.capability, length), checksum_instructions(card.capability)
    return Rates(*(card.rate(count) / 1e9 for count in counts))


def resources() -> Rows:
    """A row for each kernel on each card."""
    return [
        {
            "Kernel": name,
            "Target": f"sm_{card.capability}",
            "Registers": code.registers,
            "Spilled bytes": code.spilled_bytes,
            "Instructions": len(code.opcodes),
            "In the hot loop": len(code.hot_loop) or None,
        }
        for card in CARDS
        for name in launch_options()
        for code in [compile_kernel(name, card.capability)]
    ]


def projections(length: int) -> Rows:
    """A row for each function on each card."""
    return [
        {"Card": card.name, "Function": name, "Instructions for 64 bytes": count, "GB/s": rate}
        for card in CARDS
        for name, count, rate in zip(
            ("BLAKE3", "checksum"),
            (hashing_instructions(card.capability, length), checksum_instructions(card.capability)),
            projected_rates(card, length),
            strict=True,
        )
    ]


def time_on_gpu(call: Callable[[], object], repeats: int) -> tuple[list[float], float]:
    """The seconds that the GPU takes for each call, and the median that the host takes to launch it."""
    # Filling this empties the GPU's cache, and keeps it busy while the host launches.
    ballast = torch.empty(1 << 31, dtype=torch.uint8, device="cuda")
    on_gpu, on_host = [], []
    for _ in range(repeats + 1):
        start, end = torch.cuda.Event(enable_timing=True), torch.cuda.Event(enable_timing=True)
        ballast.zero_()
        start.record()
        before = time.perf_counter()
        call()
        on_host.append(time.perf_counter() - before)
        end.record()
        end.synchronize()
        on_gpu.append(start.elapsed_time(end) / 1e3)
    return on_gpu[1:], statistics.median(on_host[1:])


def measurements(length: int, repeats: int) -> Rows:
    """The rates on the current GPU, for a bucket and for 1 GiB."""
    hasher = hasher_for(torch.device("cuda"))
    if not isinstance(hasher, KernelHasher):
        raise SystemExit("The kernels failed their check on this GPU: see the warning above.")
    rows = []
    for size in (length, 1 << 30):
        data = torch.randint(256, (size,), dtype=torch.uint8, device="cuda")
        calls = {"BLAKE3": partial(hasher.digests, [[data]]), "checksum": partial(hasher.checksum, data)}
        for name, call in calls.items():
            on_gpu, on_host = time_on_gpu(call, repeats)
            rates = [size / seconds / 1e9 for seconds in on_gpu]
            figures = {"GB/s": statistics.median(rates), "Least": min(rates), "Most": max(rates)}
            rows.append({"Function": name, "MiB": size >> 20, **figures, "Host's µs a call": on_host * 1e6})
    return rows


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--megabytes", type=int, default=BUCKET_MEGABYTES, help="the bucket's size in MiB")
    parser.add_argument("--repeats", type=int, default=20, help="timed calls on a GPU")
    options = parser.parse_args(arguments)
    if min(options.megabytes, options.repeats) < 1:
        parser.error("--megabytes and --repeats must be at least 1")
    length = options.megabytes << 20
    print(f"Compiled by Triton {triton.__version__}:\n\n{markdown(resources())}\n")
    print(f"Projected, not measured, for a bucket of {options.megabytes} MiB at half the integer peak:\n")
    print(f"{markdown(projections(length))}\n")
    for card in CARDS:
        print(
            f"{card.name}: {card.multiprocessors} multiprocessors x {INTEGER_LANES} lanes x "
            f"{card.boost_hertz / 1e9:.2f} GHz = a peak of {card.integer_peak / 1e12:.2f} trillion instructions a "
            f"second. Memory caps a rate at {card.memory_rate / 1e9:,.0f} GB/s."
        )
    print("Every instruction counts as an integer one. Launches, and waiting for the tree's last levels, are left out.")
    if torch.cuda.is_available():
        print(f"\nMeasured on {torch.cuda.get_device_name()}:\n\n{markdown(measurements(length, options.repeats))}")
    else:
        print("\nThere is no GPU here, so nothing was measured.")


if __name__ == "__main__":
    main()
