"""Measure the survivors' pauses for a killed rank and for its return, beside a restart from a checkpoint."""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import psutil

from benchmarks.launch import JobFailed, use_one_thread
from benchmarks.losses.rank import Case
from benchmarks.losses.report import Result, plot_steps
from benchmarks.losses.transfer import time_transfers
from benchmarks.losses.trials import time_cycles, time_restart
from benchmarks.tables import describe_machine, markdown

CASES = [Case(model, hosts, ranks) for model in ("FC", "MLP-13M") for hosts, ranks in ((1, 3), (3, 6))]
TINY_CASE = Case("FC", hosts=3, ranks=6)

HOW_TO_READ = """\
Pauses, transfers and restarts are medians, with the worst in brackets. A pause is a survivor's longest step around the
event, less the median of the steps that follow. A transfer is one fetch of the state's size over DRACO's links. A
restart lasts from the kill of all ranks to the first finished step, and leaves out the lost steps and any queue."""


def parse_args(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.losses", description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="how often to measure each figure (default: 3)")
    parser.add_argument(
        "--minutes",
        type=float,
        default=3.75,
        help="repeat a restart only if the command can still end within this time; inf repeats all (default: 3.75)",
    )
    parser.add_argument("--tiny", action="store_true", help="only check that it works: the figures mean nothing")
    parser.add_argument(
        "--picture", type=Path, help="default: docs/plots/loss-and-return.png, or in results/losses-tiny with --tiny"
    )
    args = parser.parse_args(arguments)
    if args.repeats < 1:
        parser.error(f"--repeats must be at least 1, but is {args.repeats}")
    args.picture = args.picture or Path("results/losses-tiny" if args.tiny else "docs/plots", "loss-and-return.png")
    return args


def measure(repeats: int, deadline: float, tiny: bool) -> list[Result]:
    """Measure all cases. Restarts take most of the time, so they are repeated only until the ``deadline``."""
    results = []
    for case in [TINY_CASE] if tiny else CASES:
        print(f"Losses and returns: {case}", file=sys.stderr)
        results.append(Result(case, time_cycles(case, repeats), time_transfers(case.state_bytes, repeats)))
    took: dict[Case, float] = {}
    for result in results * (1 if tiny else repeats):
        case, start = result.case, time.time()
        if case not in took or start + took[case] < deadline:
            print(f"A restart: {case}", file=sys.stderr)
            result.restarts.append(time_restart(case, fresh=[0] if tiny else range(case.ranks)))
            took[case] = time.time() - start
    return results


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the benchmark, and return the exit status."""
    args, start = parse_args(arguments), psutil.Process().create_time()
    use_one_thread()
    print(f"{describe_machine()}\n\n{HOW_TO_READ}", flush=True)
    if args.tiny:
        print("This job is a tiny stand-in: its figures mean nothing.", flush=True)
    try:
        results = measure(args.repeats, start + 60 * args.minutes, args.tiny)
    except JobFailed as error:
        print(error, file=sys.stderr)
        return 1
    print(f"\n{markdown([result.row() for result in results])}\n", flush=True)
    plot_steps(results, args.picture)
    print(f"Measured in {time.time() - start:.0f} s. The picture is {args.picture}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
