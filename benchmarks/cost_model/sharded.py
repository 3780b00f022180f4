"""A GPU's memory and a step's time beside plain FSDP2's, where each lane shards the model block by block."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from benchmarks.cost_model.cluster import GIGA, SLOW_HASH_RATE, Cluster, count_partial_sums, vote_seconds

MANY_SHARDS = 128
# A weight, its gradient and Adam's two moments, in float32.
_STATE_BYTES = 16


class Model(NamedTuple):
    """A transformer of equal blocks."""

    parameters: float
    blocks: int


def working_gigabytes(cluster: Cluster, model: Model, is_plain: bool = False) -> float:
    """Return what a GPU holds however many shards there are.

    FSDP2 holds two gathered blocks, one's gradient, and the copy of that which it sums. DRACO's all-gather goes through
    a buffer of one more block.
    """
    bytes_per_parameter = (3 if is_plain else 4) * cluster.gathered_bytes + cluster.bytes_per_value
    return bytes_per_parameter * model.parameters / model.blocks / GIGA


def gigabytes_held(cluster: Cluster, model: Model, shards: int, is_plain: bool = False) -> float:
    """Return a GPU's memory before activations."""
    return _STATE_BYTES * model.parameters / shards / GIGA + working_gigabytes(cluster, model, is_plain)


def fewest_shards(cluster: Cluster, model: Model) -> int | None:
    """Return how many GPUs a lane needs to hold the model, or None if no number is enough."""
    room = cluster.gpu_memory - cluster.activation_memory - working_gigabytes(cluster, model)
    return math.ceil(_STATE_BYTES * model.parameters / GIGA / room) if room > 0 else None


def collective_seconds(cluster: Cluster, hosts: int, gigabytes: float, partial_sums: int = 1) -> float:
    """Return an all-gather's or a reduce-scatter's time on the wires: within each host, and between them."""
    within = (1 - 1 / cluster.gpus_per_host) / cluster.local_rate
    return gigabytes * (within + partial_sums * (1 - 1 / hosts) / cluster.network_rate)


def project(cluster: Cluster, model: Model, shards: int) -> dict[str, float]:
    """Return the cost of one step in lanes of ``shards`` GPUs, which fill whole hosts."""
    local, hosts = cluster.gpus_per_host, shards // cluster.gpus_per_host
    weights = model.parameters * cluster.gathered_bytes / GIGA
    gradient = model.parameters * cluster.bytes_per_value / GIGA
    compute = 6 * model.parameters * cluster.tokens / (cluster.teraflops * 1e12)
    gather = collective_seconds(cluster, hosts, weights)

    def passes(partial_sums: int) -> float:
        """Each pass gathers every block. Transfers hide behind it, but for the first gather and the last sum."""
        scatter = collective_seconds(cluster, hosts, gradient, partial_sums)
        overlapped = max(compute / 3, gather) + max(2 * compute / 3, gather + scatter)
        # FSDP2 copies out what it has gathered, twice a step, and copies in what it sums.
        copies = 2 * 2 * weights + (weights + gradient)
        return overlapped + (gather + scatter) / model.blocks + copies / cluster.memory_rate

    # Each gather is copied out of its buffer. The tree joins and splits for 4 passes over memory and adds for 3, and
    # between hosts repeats that on a GPU's share.
    copies = (2 * 2 * weights + gradient * (7 * (local > 1) + 7 / local * (hosts > 1))) * (shards > 1)
    checksums = gradient / cluster.checksum_rate * (shards > 1)
    hashed = 2 * weights * (1 - 1 / shards) + gradient / shards
    plain = passes(1)
    unhashed = passes(count_partial_sums(cluster, hosts)) + copies / cluster.memory_rate + checksums
    unhashed += vote_seconds(cluster, shards)
    step = unhashed + hashed / cluster.hash_rate
    return {
        "GB a GPU": gigabytes_held(cluster, model, shards),
        "FSDP2's GB": gigabytes_held(cluster, model, shards, is_plain=True),
        "step (s)": step,
        "FSDP2 step (s)": plain,
        "step / FSDP2's": step / plain,
        f"at {SLOW_HASH_RATE} GB/s": (unhashed + hashed / SLOW_HASH_RATE) / plain,
    }


def rows(cluster: Cluster, model: Model) -> Iterator[Mapping[str, object]]:
    """Yield the model's rows: on the fewest whole hosts that hold it, and on many."""
    fewest, local = fewest_shards(cluster, model), cluster.gpus_per_host
    if fewest is None:
        yield {"fewest GPUs a lane": "none fits"}
        return
    for shards in sorted({math.ceil(count / local) * local for count in (fewest, max(fewest, MANY_SHARDS))}):
        gpus = (2 * cluster.max_adversaries + 1) * shards
        yield {"fewest GPUs a lane": fewest, "shards": shards, "GPUs in all": gpus, **project(cluster, model, shards)}
