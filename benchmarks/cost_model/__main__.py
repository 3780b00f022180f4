"""Project a step's cost to large GPU clusters. This is arithmetic on stated assumptions: nothing here is measured.

``python -m benchmarks.speed traffic`` checks the byte counts against real runs.
"""

import argparse
from dataclasses import fields

from benchmarks.cost_model import sharded
from benchmarks.cost_model.cluster import Cluster
from benchmarks.cost_model.replicated import project, project_samples
from benchmarks.tables import markdown

GPU_COUNTS = (24, 96, 384, 1024)
PARAMETER_COUNTS = {"25M": 25e6, "350M": 350e6, "1.3B": 1.3e9, "7B": 7e9}
SHARDED_MODELS = {
    "7B": sharded.Model(7e9, blocks=32),
    "13B": sharded.Model(13e9, blocks=40),
    "30B": sharded.Model(30e9, blocks=60),
    "70B": sharded.Model(70e9, blocks=80),
}


def main() -> None:
    """Print the projection."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cost_model", description=__doc__)
    for option in fields(Cluster):
        description = f"{option.metadata['help']} (default: {option.default:g})"
        parser.add_argument(f"--{option.name.replace('_', '-')}", type=type(option.default), help=description)
    chosen = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    for name, value in chosen.items():
        is_time = name.endswith("_time")
        if not (value > 0 or (is_time and value == 0)):
            parser.error(
                f"--{name.replace('_', '-')} must be {'zero or more' if is_time else 'above zero'}, not {value}"
            )
    cluster = Cluster(**chosen)
    redundancy = 2 * cluster.max_adversaries + 1
    smallest = redundancy * cluster.gpus_per_host
    counts = sorted({smallest, *(gpus for gpus in GPU_COUNTS if gpus > smallest)})

    print("A projection, not a measurement. It assumes:\n")
    for option in fields(cluster):
        print(f"- {option.metadata['help']}: {getattr(cluster, option.name):g}")
    print(f"\nA step covers at least 2s + 1 = {redundancy} times fewer samples than DDP's on the same GPUs.\n")
    rows = [
        {"parameters": name, "GPUs": gpus, **project(cluster, gpus, parameters)}
        for name, parameters in PARAMETER_COUNTS.items()
        for gpus in counts
    ]
    print(markdown(rows))

    # Whole hosts that fill the lanes of every mode, so that none has a spare.
    unit = smallest * (cluster.max_adversaries + 1)
    counts = sorted({max(unit, gpus // unit * unit) for gpus in GPU_COUNTS})
    print("\nThe cost of a sample, over DDP's on the same GPUs:\n")
    rows = [
        {"parameters": name, "GPUs": gpus, **project_samples(cluster, gpus, parameters)}
        for name, parameters in PARAMETER_COUNTS.items()
        for gpus in counts
    ]
    print(markdown(rows))

    print("\nA model that is sharded in each lane, beside plain FSDP2 with as many shards:\n")
    rows = [
        {"parameters": name, **row} for name, model in SHARDED_MODELS.items() for row in sharded.rows(cluster, model)
    ]
    print(markdown(rows))


if __name__ == "__main__":
    main()
