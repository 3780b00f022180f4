"""Measure a sharded step's time and a rank's peak memory beside plain FSDP2's. Prints Markdown, and writes CSV."""

import argparse
import platform
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks.launch import JobFailed, use_one_thread
from benchmarks.sharded.job import LANES, Job, measure
from benchmarks.sharded.model import Shape, count_parameters
from benchmarks.tables import describe_machine, markdown, write_csv

TINY = Shape(width=64, blocks=2, vocabulary=100)
HOW_TO_READ = """\
FSDP2 is three independent jobs under ModelParallelStrategy, side by side, each with as many ranks as a lane of DRACO's.
Memory is the worst rank's resident set; "grown" leaves out what a rank starts with, which is mostly the imports. A time
ratio is a ratio of medians; its lowest and highest are those of corresponding steps."""


def memory(job: Job) -> dict[str, object]:
    """Compare the peaks over two steps: the second is the first to start with Adam's state."""
    plain, draco = (measure(replace(job, steps=1, is_plain=each, for_memory=True)) for each in (True, False))
    return {
        "FSDP2 peak (MiB)": plain.peak_bytes / 2**20,
        "DRACO peak (MiB)": draco.peak_bytes / 2**20,
        "memory ratio": draco.peak_bytes / plain.peak_bytes,
        "FSDP2 grown (MiB)": plain.grown_bytes / 2**20,
        "DRACO grown (MiB)": draco.grown_bytes / 2**20,
        "grown ratio": draco.grown_bytes / plain.grown_bytes,
    }


def step_time(job: Job, rounds: int) -> dict[str, object]:
    """Run the two sides in turns, so that a drift in the machine's speed hits both, and compare their steps."""
    runs = [measure(replace(job, is_plain=each)).step_seconds for each in (True, False) * rounds]
    plain, draco = np.concatenate(runs[::2]), np.concatenate(runs[1::2])
    return {
        "tokens a batch": job.tokens,
        "steps": len(draco),
        "FSDP2 (ms)": 1e3 * np.median(plain),
        "DRACO (ms)": 1e3 * np.median(draco),
        "time ratio": np.median(draco) / np.median(plain),
        "lowest": (draco / plain).min(),
        "highest": (draco / plain).max(),
    }


def bytes_needed(parameters: int, shards: int) -> int:
    """Return roughly what all ranks take: in each lane, Adam's 16 bytes a parameter, and each rank's working memory."""
    return LANES * (16 * parameters + shards * (4 * parameters + 100 * 2**20))


def parse_args(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sharded", description=__doc__)
    parser.add_argument("--shards", type=int, nargs="+", default=[2, 3], help="ranks in a lane (default: 2 3)")
    parser.add_argument("--tokens", type=int, default=256, help="in a rank's batch (default: %(default)s)")
    parser.add_argument("--steps", type=int, default=3, help="timed in each run (default: %(default)s)")
    parser.add_argument("--rounds", type=int, default=2, help="timed runs of each side (default: %(default)s)")
    parser.add_argument("--only", choices=["memory", "time"], help="make one of the two tables")
    parser.add_argument("--tiny", action="store_true", help="use a tiny model, to check that the benchmark works")
    parser.add_argument("--output", type=Path, help="folder for the CSV files (default: results/sharded[-tiny])")
    args = parser.parse_args(arguments)
    if min(*args.shards, args.tokens, args.steps, args.rounds) < 1:
        parser.error("--shards, --tokens, --steps and --rounds must be at least 1")
    if platform.libc_ver()[0] != "glibc" and args.only != "time":
        parser.error("memory is measured with glibc's malloc, which this system lacks: pass --only time")
    args.shape = TINY if args.tiny else Shape()
    needed, free = bytes_needed(count_parameters(args.shape), max(args.shards)), psutil.virtual_memory().available
    if needed > free:
        parser.error(
            f"{LANES * max(args.shards)} ranks need about {needed / 2**30:.1f} GiB, and {free / 2**30:.1f} are free:"
            " pass fewer --shards, or --tiny"
        )
    args.output = args.output or Path("results/sharded-tiny" if args.tiny else "results/sharded")
    return args


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the benchmark, and return the exit status."""
    use_one_thread()
    args = parse_args(arguments)
    print(
        f"{describe_machine()}\n\nA transformer of {count_parameters(args.shape):,} parameters, in float32 with Adam."
    )
    print(HOW_TO_READ)
    if args.tiny:
        print("This model is a tiny stand-in: its figures mean nothing.")
    jobs = [Job(args.shape, shards, args.tokens, args.steps) for shards in args.shards]
    tables = {"memory": memory, "time": lambda job: step_time(job, args.rounds)}
    for name in [args.only] if args.only else tables:
        print(f"\n## {name}\n", flush=True)
        start = time.perf_counter()
        try:
            rows = [{"shards": job.shards, "ranks": LANES * job.shards, **tables[name](job)} for job in jobs]
        except JobFailed as error:
            print(error, file=sys.stderr)
            return 1
        write_csv(args.output / f"{name}.csv", rows)
        print(f"{markdown(rows)}\n\nMeasured in {time.perf_counter() - start:.0f} s.", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
