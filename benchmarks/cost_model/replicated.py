"""A step's cost beside DDP's, where every rank holds the whole model."""

import math

from benchmarks.cost_model.cluster import GIGA, SLOW_HASH_RATE, Cluster, count_partial_sums, vote_seconds
from lightning_draco.reducers.buckets import bucket_length
from lightning_draco.settings import BUCKET_BYTES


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


def transfer_seconds(cluster: Cluster, hosts: int, gradient_bytes: float, partial_sums: int = 1) -> float:
    """Return the time that a sum over whole hosts spends on the wires: within each host, and then between them.

    Each host sends the others their parts of its ``partial_sums``, and then its part of the total.
    """
    within = all_reduce_bytes(cluster.gpus_per_host, gradient_bytes) / cluster.local_rate
    between = (partial_sums + 1) * (hosts - 1) / hosts * gradient_bytes / cluster.network_rate
    return (within + between) / GIGA


def lane_transfer_seconds(cluster: Cluster, hosts: int, gradient_bytes: float) -> float:
    """Return that time for the lane's tree."""
    return transfer_seconds(cluster, hosts, gradient_bytes, count_partial_sums(cluster, hosts))


def memory_passes(cluster: Cluster, hosts: int) -> float:
    """Return how many times the lane's sum reads or writes a gradient's worth of a GPU's memory.

    Scaling takes 2. A reduce-scatter and an all-gather each join what they send and split what they get, for 4 apiece,
    and the additions take 3. Between hosts that is repeated on a GPU's slice.
    """
    local = cluster.gpus_per_host
    return 2 + 11 * (local > 1) + 11 / local * (hosts > 1) if hosts * local > 1 else 0


def step_seconds(compute: float, buckets: int, on_device: float, elsewhere: float, after: float) -> float:
    """Return a step's time when its buckets are ready at even intervals of the backward pass, and go one by one.

    Args:
        compute: The forward pass, and the backward pass, which is two thirds of it.
        buckets: Their number. The last is ready only when the backward pass ends.
        on_device: All buckets' work on the GPU. It hides behind nothing, since it takes the GPU from the pass.
        elsewhere: All buckets' time on the wires or on the host.
        after: What follows the last bucket.
    """
    backward, each = 2 * compute / 3, (on_device + elsewhere) / buckets
    held_up_by_pass = backward + on_device * (buckets - 1) / buckets + each
    held_up_by_buckets = backward / buckets + on_device + elsewhere
    return compute / 3 + max(held_up_by_pass, held_up_by_buckets) + after


def project(cluster: Cluster, gpus: int, parameters: float, replicas: int | None = None) -> dict[str, float]:
    """Return the cost of one step on the peer topology, with DDP's and the server topology's beside it.

    Each shard has ``replicas``, by default 2s + 1. With one, this is a step between two spot checks.
    """
    replicas = replicas or 2 * cluster.max_adversaries + 1
    gradient_bytes = parameters * cluster.bytes_per_value
    gigabytes = gradient_bytes / GIGA
    hosts = gpus // cluster.gpus_per_host
    lane_hosts = hosts // replicas
    shards = lane_hosts * cluster.gpus_per_host
    own = gigabytes * (shards > 1)  # With one shard there is no checksum, and nothing to copy back.
    buckets = math.ceil(parameters / bucket_length(int(parameters), cluster.bytes_per_value, 1, BUCKET_BYTES))

    compute = 6 * parameters * cluster.tokens / (cluster.teraflops * 1e12)
    copy = 2 * gigabytes / cluster.memory_rate
    ddp_buckets = math.ceil(gradient_bytes / BUCKET_BYTES)
    ddp_step = step_seconds(compute, ddp_buckets, copy, transfer_seconds(cluster, hosts, gradient_bytes), copy)

    transfers = lane_transfer_seconds(cluster, lane_hosts, gradient_bytes)
    copies = copy + memory_passes(cluster, lane_hosts) * gigabytes / cluster.memory_rate
    checksums, hashing = own / cluster.checksum_rate, gigabytes / cluster.hash_rate
    if replicas == 1:
        checksums, hashing = gigabytes / cluster.memory_rate, 0  # It is only read once, for its norm.
    # A gradient that goes early has a checksum taken then, and another after the pass.
    early = gigabytes * (buckets - 1) / buckets / cluster.checksum_rate
    vote = vote_seconds(cluster, shards)

    def step(on_device: float, elsewhere: float = 0) -> float:
        return step_seconds(
            compute, buckets, copies + early + on_device, transfers + elsewhere, early + copy * (shards > 1)
        )

    on_host = gigabytes / cluster.host_hash_rate + gigabytes / cluster.copy_rate
    return {
        "shards": shards,
        "compute (s)": compute,
        "transfers (s)": transfers,
        "hashing (s)": checksums + hashing,
        "step (s)": step(checksums + hashing),
        "DDP step (s)": ddp_step,
        "step / DDP's": step(checksums + hashing) / ddp_step,
        f"at {SLOW_HASH_RATE} GB/s": step(checksums + gigabytes / SLOW_HASH_RATE) / ddp_step,
        "with the vote's latency": (step(checksums + hashing) + vote) / ddp_step,
        "hashed on the host": step(checksums, on_host) / ddp_step,
        "server transfers (s)": 2 * (gpus - 1) * gigabytes / cluster.direct_rate,
    }


def check_seconds(cluster: Cluster, parameters: float, compute: float) -> float:
    """Return what a spot check adds to a step. Nothing in it overlaps.

    A rank fetches a batch, copies the weights, computes one more gradient, and hashes that and its own.
    """
    gigabytes = parameters * cluster.bytes_per_value / GIGA
    fetch = cluster.tokens * cluster.bytes_per_token / GIGA / cluster.direct_rate
    return fetch + 2 * gigabytes / cluster.memory_rate + compute + 2 * gigabytes / cluster.hash_rate


def project_samples(cluster: Cluster, gpus: int, parameters: float) -> dict[str, float]:
    """Return the cost of a sample over DDP's on the same GPUs, with the default, the fewest and no replicas."""
    default, fewest = 2 * cluster.max_adversaries + 1, cluster.max_adversaries + 1
    modes = {f"{default} replicas": default, f"{fewest} replicas": fewest, "spot checks": 1}
    costs, with_latency = {}, {}
    for name, replicas in modes.items():
        step = project(cluster, gpus, parameters, replicas)
        seconds, latency = step["step (s)"], vote_seconds(cluster, int(step["shards"]))
        if replicas == 1:
            seconds += check_seconds(cluster, parameters, step["compute (s)"]) / cluster.check_every_n_steps
            latency += latency / cluster.check_every_n_steps  # In a check, all ranks swap their digests.
        elif replicas < default:
            latency *= 1.5  # The lane has three rounds of headers in place of two.
        ddp_seconds = step["DDP step (s)"] * step["shards"] / gpus  # for as many samples
        costs[name], with_latency[f"{name}, with latency"] = seconds / ddp_seconds, (seconds + latency) / ddp_seconds
    return costs | with_latency
