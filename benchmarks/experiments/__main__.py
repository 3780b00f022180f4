"""Run the experiments of the DRACO paper, and write their tables, CSV files and plots.

Finished runs are skipped, so the command can be stopped and started again. On a cluster, start it on every node with
--num-nodes, an --output folder that all of them see, and MASTER_ADDR, MASTER_PORT and NODE_RANK set. Each run takes
the next port from MASTER_PORT up. A failed run ends the command there.
"""

import argparse
import inspect
import os
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from tqdm import tqdm

from benchmarks.experiments import datasets
from benchmarks.experiments.presets import EXPERIMENTS, PRESETS
from benchmarks.experiments.report import write_report
from benchmarks.experiments.results import read_results
from benchmarks.experiments.runs import Run
from benchmarks.experiments.training import train
from benchmarks.launch import JobFailed, run_isolated, use_one_thread
from benchmarks.models import MODELS
from benchmarks.tables import describe_machine

_RUN_TIMEOUTS = {"paper": None, "long": None, "reduced": 900, "tiny": 300}


def parse_args() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.experiments",
        description=__doc__,
        epilog="\n\n".join(f"{name}: {inspect.getdoc(preset)}" for name, preset in PRESETS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help=f"experiments to run, of {', '.join(EXPERIMENTS)} (default: all)")
    parser.add_argument("--preset", choices=PRESETS, default="reduced")
    parser.add_argument("--match", default="", help="run only those whose name, as --list prints it, has this text")
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="holds the data sets (default: data)")
    parser.add_argument("--output", type=Path, help="default: results/experiments-<preset>")
    parser.add_argument("--num-nodes", type=int, default=1)
    parser.add_argument("--list", action="store_true", help="print the runs and whether each has finished")
    parser.add_argument("--report-only", action="store_true", help="start no run, and report on the finished ones")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in EXPERIMENTS]:
        parser.error(f"there is no experiment {unknown[0]!r}: choose from {', '.join(EXPERIMENTS)}")
    if args.num_nodes < 1:
        parser.error(f"--num-nodes must be at least 1, not {args.num_nodes}")
    if args.num_nodes > 1 and not {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= os.environ.keys():
        parser.error("--num-nodes needs MASTER_ADDR, MASTER_PORT and NODE_RANK in the environment: set them")
    args.node = int(os.environ["NODE_RANK"]) if args.num_nodes > 1 else 0
    args.output = args.output or Path(f"results/experiments-{args.preset}")
    args.runs = [r for r in PRESETS[args.preset]() if r.experiment in (args.names or EXPERIMENTS)]
    args.runs = [run for run in args.runs if args.match in run.name]
    if not args.runs:
        parser.error(f"no run's name has {args.match!r} in it: see --list")
    return args


def carry_out(run: Run, args: argparse.Namespace) -> None:
    """Do this node's part of a run, on as many nodes as share its ranks evenly, and wait for its result."""
    nodes = max(count for count in range(1, args.num_nodes + 1) if run.task.ranks % count == 0)
    path = run.result_path(args.output)
    if args.node < nodes:
        data = datasets.load(MODELS[run.task.model][1], args.data_dir)
        run_isolated(partial(train, run, data, path, nodes), run.name, _RUN_TIMEOUTS[args.preset])
    while args.node > 0 and not path.exists():
        time.sleep(1)


def carry_out_all(pending: Sequence[Run], args: argparse.Namespace) -> list[str]:
    """Do the runs in order, and return the names of those that failed."""
    failed = []
    for name in {MODELS[run.task.model][1] for run in pending}:
        try:
            datasets.load(name, args.data_dir)
        except (OSError, RuntimeError) as error:
            sys.exit(f"{name} can't be loaded. Put it in {args.data_dir}, or set --data-dir. The cause: {error}")
    done = len(args.runs) - len(pending)
    tqdm.monitor_interval = 0  # Its thread could hold a lock at the moment of a fork.
    for run in (bar := tqdm(pending, total=len(args.runs), initial=done, unit="run", disable=args.node > 0)):
        bar.set_postfix_str(run.name)
        try:
            carry_out(run, args)
        except JobFailed as error:
            bar.write(str(error), file=sys.stderr)
            failed.append(run.name)
            if args.num_nodes > 1:
                break
        if args.num_nodes > 1:
            # On one port, a fast node could join the rendezvous of the run that has just ended.
            os.environ["MASTER_PORT"] = str(int(os.environ["MASTER_PORT"]) + 1)
    return failed


def main() -> None:
    """Do the runs that are missing, and report on all of the preset's runs that have finished."""
    args = parse_args()
    pending = [run for run in args.runs if not run.result_path(args.output).exists()]
    if args.list:
        print("\n".join(f"{'pending' if run in pending else 'finished':<9}{run.name}" for run in args.runs))
        return
    use_one_thread()
    (args.output / "runs").mkdir(parents=True, exist_ok=True)
    failed = [] if args.report_only else carry_out_all(pending, args)
    if args.node == 0:
        runs = PRESETS[args.preset]()
        results = read_results(runs, args.output)
        heading = f"Preset {args.preset}: {len(results)} of {len(runs)} runs have finished. {describe_machine()}"
        report = f"{heading}\n\n{write_report(results, args.output)}\n"
        (args.output / "report.md").write_text(report, encoding="utf-8")
        print(f"{report}\nThe plots, the CSV files and this report are in {args.output}.")
    if failed:
        sys.exit(f"These runs failed, and the same command tries them again: {', '.join(failed)}")


if __name__ == "__main__":
    main()
