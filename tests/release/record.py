"""Writes a release's checkpoints, receipts, events, monitor state and final weights to a new folder.

`v1` was written by version 0.1.0 (commit 60363f3), and is never written again: it stands for the files that users
hold. To record a release, check it out, copy `tests/release` into the checkout, and run this from its root, in an
environment that has the release's dependencies:

    PYTHONPATH=. python -m tests.release.record NEW_FOLDER
"""

import argparse
import json
import os
import re
from pathlib import Path

import torch

import lightning_draco
from tests.ranks import run
from tests.release import runs


def record(folder):
    """Run each code unbroken, and leave its files in a subfolder of ``folder``."""

    def scenario(rank):
        os.chdir(folder)
        for code in runs.SHARDS:
            with runs.log_records() as records:
                model, monitor = runs.fit_unbroken(code)
            if rank == 0:
                log = "\n".join(record.getMessage() for record in records)
                digests = dict(re.findall(r"([\w-]+\.ckpt) has the digest (\w{64})", log))
                Path(code, "digests.json").write_text(json.dumps(digests, indent=2) + "\n")
                torch.save(dict(model.state_dict()), Path(code, "final-weights.pt"))
                torch.save(monitor.state_dict(), Path(code, "monitor-state.pt"))

    folder.mkdir(parents=True)
    run(scenario, runs.RANKS, nodes=runs.NODES)


def main():
    parser = argparse.ArgumentParser(description="Write the files of this checkout's release.")
    parser.add_argument("folder", type=Path, help="must not exist yet")
    folder = parser.parse_args().folder.resolve()
    package = Path(lightning_draco.__file__).resolve().parent
    if package.parent != Path.cwd().resolve():
        parser.error(f"The package in use is {package}. Run this from the checkout's root, with PYTHONPATH=.")
    if folder.exists():
        parser.error(f"{folder} exists. A release's files are kept as they are, so name a new folder.")
    torch.set_num_threads(1)  # a forked rank hangs if this process has run a threaded operation
    record(folder)
    print(f"Wrote the files of version {lightning_draco.__version__} to {folder}")


if __name__ == "__main__":
    main()
