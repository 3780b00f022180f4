"""The cluster that the projections assume."""

from dataclasses import dataclass, field

from lightning_draco.reducers.tree import TreeSum

GIGA = 1e9
# In GB/s, for a kernel that turns out far slower than its instruction count says.
SLOW_HASH_RATE = 92


@dataclass(frozen=True)
class Cluster:
    """The assumptions. Each is an option of the command."""

    max_adversaries: int = field(default=1, metadata={"help": "faulty hosts tolerated"})
    gpus_per_host: int = field(default=8, metadata={"help": "GPUs in a host, one rank each"})
    bytes_per_value: int = field(default=4, metadata={"help": "size of one gradient value"})
    tokens: int = field(default=16_384, metadata={"help": "tokens that a GPU processes between two votes"})
    teraflops: float = field(default=400.0, metadata={"help": "TFLOP/s that a GPU sustains"})
    # These two are what `benchmarks.kernel` gives for an H100, rounded down.
    hash_rate: float = field(default=640.0, metadata={"help": "GB/s that a GPU hashes"})
    checksum_rate: float = field(default=2500.0, metadata={"help": "GB/s at which a GPU takes checksums"})
    memory_rate: float = field(default=2500.0, metadata={"help": "GB/s that a GPU reads or writes of its memory"})
    host_hash_rate: float = field(default=3.0, metadata={"help": "GB/s that a rank hashes on its host"})
    copy_rate: float = field(default=20.0, metadata={"help": "GB/s between a GPU and its host's memory"})
    local_rate: float = field(default=200.0, metadata={"help": "GB/s that a GPU sends in a collective within a host"})
    network_rate: float = field(default=50.0, metadata={"help": "GB/s of a host's network link, each way"})
    direct_rate: float = field(default=1.0, metadata={"help": "GB/s that a rank fetches over its links, and checks"})
    vote_time: float = field(default=1.0, metadata={"help": "ms that a step spends on headers and ballots"})
    mate_time: float = field(default=0.05, metadata={"help": "ms that each lane-mate's headers add to that"})
    check_every_n_steps: int = field(default=20, metadata={"help": "steps from one spot check to the next"})
    bytes_per_token: float = field(default=16.0, metadata={"help": "size of a token in a batch that a check fetches"})
    gathered_bytes: int = field(default=2, metadata={"help": "size of one weight that FSDP2 gathers"})
    gpu_memory: float = field(default=80.0, metadata={"help": "GB of a GPU's memory"})
    activation_memory: float = field(default=30.0, metadata={"help": "GB of that for activations and the runtime"})


def vote_seconds(cluster: Cluster, shards: int) -> float:
    """Return the latency of a step's headers and ballots."""
    return (cluster.vote_time + cluster.mate_time * (shards - 1)) / 1e3


def count_partial_sums(cluster: Cluster, hosts: int) -> int:
    """Return the most subtrees that a host of a lane adds up by itself: one if its GPUs number a power of two."""
    tree = TreeSum([shard // cluster.gpus_per_host for shard in range(hosts * cluster.gpus_per_host)], 0)
    return max(map(len, tree.subtrees))
