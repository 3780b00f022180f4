"""Project a step's cost to large GPU clusters. This is arithmetic on stated assumptions: nothing here is measured.

``python -m benchmarks.speed traffic`` checks the byte counts against real runs.
"""

import argparse
from dataclasses import dataclass, field, fields

from benchmarks.tables import markdown

GPU_COUNTS = (24, 96, 384, 1024)
PARAMETER_COUNTS = {"25M": 25e6, "350M": 350e6, "1.3B": 1.3e9, "7B": 7e9}
GIGA = 1e9


@dataclass(frozen=True)
class Cluster:
    """The assumptions. Each is an option of the command."""

    max_adversaries: int = field(default=1, metadata={"help": "faulty hosts tolerated"})
    gpus_per_host: int = field(default=8, metadata={"help": "GPUs in a host, one rank each"})
    bytes_per_value: int = field(default=4, metadata={"help": "size of one gradient value"})
    tokens: int = field(default=16_384, metadata={"help": "tokens that a GPU processes between two votes"})
    teraflops: float = field(default=400.0, metadata={"help": "TFLOP/s that a GPU sustains"})
    hash_rate: float = field(default=3.0, metadata={"help": "GB/s that a rank hashes"})
    checksum_rate: float = field(default=30.0, metadata={"help": "GB/s at which a rank takes checksums"})
    copy_rate: float = field(default=20.0, metadata={"help": "GB/s between a GPU and its host's memory"})
    local_rate: float = field(default=200.0, metadata={"help": "GB/s that a GPU sends in a collective within a host"})
    network_rate: float = field(default=50.0, metadata={"help": "GB/s of a host's network link, each way"})
    direct_rate: float = field(default=1.0, metadata={"help": "GB/s that a rank fetches over its links, and checks"})


def all_reduce_bytes(members: int, gradient_bytes: float) -> float:
    """Return what each member sends in a sum: a reduce-scatter and an all-gather, of all but its own part."""
    return 2 * (members - 1) / members * gradient_bytes


def bytes_sent(method: str, ranks: int, max_adversaries: int, gradient_bytes: float) -> float:
    """Return the gradient bytes that the busiest rank sends in a step with no liar. It receives as many.

    Args:
        method: "ddp", "peer", or one of "server" and "cyclic", whose busiest rank is the server.
        ranks: How many there are. ``max_adversaries`` counts ranks here, and none is a spare.
        max_adversaries: How many liars are tolerated.
        gradient_bytes: The size of one gradient.
    """
    if method == "ddp":
        return all_reduce_bytes(ranks, gradient_bytes)
    if method == "peer":
        return all_reduce_bytes(ranks // (2 * max_adversaries + 1), gradient_bytes)
    return (ranks - 1) * gradient_bytes


def all_reduce_seconds(cluster: Cluster, hosts: int, gradient_bytes: float) -> float:
    """Return the time of an all-reduce over whole hosts: within each host, and then between them."""
    within = all_reduce_bytes(cluster.gpus_per_host, gradient_bytes) / cluster.local_rate
    return (within + all_reduce_bytes(hosts, gradient_bytes) / cluster.network_rate) / GIGA


def lane_sum_seconds(cluster: Cluster, hosts: int, gradient_bytes: float) -> float:
    """Return the time of the sum in shard order, which is an all-to-all and an all-gather.

    A rank sends as much as in an all-reduce, but nothing is added up within a host first. So in the all-to-all a
    host's link carries the slices of each of its GPUs, and in the all-gather one more gradient's worth.
    """
    within = all_reduce_bytes(cluster.gpus_per_host, gradient_bytes) / cluster.local_rate
    between = (cluster.gpus_per_host + 1) * (hosts - 1) / hosts * gradient_bytes / cluster.network_rate
    return (within + between) / GIGA


def project(cluster: Cluster, gpus: int, parameters: float) -> dict[str, float]:
    """Return the cost of one step on the peer topology, with DDP's and the server topology's beside it."""
    gradient_bytes = parameters * cluster.bytes_per_value
    gigabytes = gradient_bytes / GIGA
    hosts = gpus // cluster.gpus_per_host
    lane_hosts = hosts // (2 * cluster.max_adversaries + 1)
    shards = lane_hosts * cluster.gpus_per_host
    # The sum is copied to the host and hashed. With several shards the own gradient is copied too, for its checksum.
    own = 0 if shards == 1 else gigabytes

    compute = 6 * parameters * cluster.tokens / (cluster.teraflops * 1e12)
    lane_sum = lane_sum_seconds(cluster, lane_hosts, gradient_bytes)
    hashing = gigabytes / cluster.hash_rate + own / cluster.checksum_rate
    copies = (gigabytes + own) / cluster.copy_rate
    step = compute + lane_sum + hashing + copies
    # DDP overlaps its sum with the backward pass, which is two thirds of the computation.
    ddp_step = compute / 3 + max(2 * compute / 3, all_reduce_seconds(cluster, hosts, gradient_bytes))
    return {
        "shards": shards,
        "sent by a rank (GB)": all_reduce_bytes(shards, gigabytes),
        "compute (s)": compute,
        "lane sum (s)": lane_sum,
        "hashing (s)": hashing,
        "host copies (s)": copies,
        "step (s)": step,
        "DDP step (s)": ddp_step,
        "step / DDP's": step / ddp_step,
        "server transfers (s)": 2
        * bytes_sent("server", gpus, cluster.max_adversaries, gigabytes)
        / cluster.direct_rate,
    }


def main() -> None:
    """Print the projection."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cost_model", description=__doc__)
    for option in fields(Cluster):
        description = f"{option.metadata['help']} (default: {option.default:g})"
        parser.add_argument(f"--{option.name.replace('_', '-')}", type=type(option.default), help=description)
    chosen = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    for name, value in chosen.items():
        if not value > 0:
            parser.error(f"--{name.replace('_', '-')} must be above zero, not {value}")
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


if __name__ == "__main__":
    main()
