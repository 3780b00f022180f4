"""The strategy's options, and the checks that need no cluster."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from datetime import timedelta
from difflib import get_close_matches
from typing import Any

from torch import Tensor

from lightning_draco.coding.aggregators import AGGREGATORS, make_aggregator

# The largest `s` at which the cyclic decoder was measured to stay within 1e-5 under attack.
_ACCURATE_CYCLIC_ADVERSARIES = 7

HEARTBEAT_TIMEOUT = timedelta(seconds=30)
BUCKET_BYTES = 25 << 20
CHECK_EVERY_N_STEPS = 20


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise unless ``value`` is one of ``choices``, and suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return
    nearest = get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"`{name}={value!r}` is not one of {', '.join(map(repr, choices))}.{hint}")


def check_integer(name: str, value: object, minimum: int) -> None:
    """Raise unless ``value`` is an integer of at least ``minimum``."""
    if not isinstance(value, int) or isinstance(value, bool):
        raise TypeError(f"`{name}` must be an integer, but is {value!r}.")
    if value < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but is {value}.")


def check_duration(name: str, value: object) -> None:
    """Raise unless ``value`` is a positive ``timedelta``."""
    if not isinstance(value, timedelta):
        raise TypeError(f"`{name}` must be a `datetime.timedelta`, such as `timedelta(minutes=5)`, not {value!r}.")
    if value <= timedelta(0):
        raise ValueError(f"`{name}` must be positive, but is {value}.")


@dataclass(frozen=True)
class Settings:
    """See :class:`~lightning_draco.DracoStrategy` for what each option means.

    Attributes:
        broadcast_buffers: Whether all ranks take shard 0's buffers before each batch, or each shard keeps its own.
        broadcast_initial_buffers: Whether a fit starts from rank 0's buffers.
        bucket_bytes: The most that one bucket of gradients holds, unless the mean tensor is larger.
    """

    max_adversaries: int
    code: str
    topology: str
    vote: str
    aggregator: str | Callable[[Tensor], Tensor]
    fault_domain: str
    seed: int | None
    audit_every_n_steps: int
    strict_resume: bool = False
    view: str = "processes"
    broadcast_buffers: bool = True
    broadcast_initial_buffers: bool = True
    heartbeat_timeout: timedelta = HEARTBEAT_TIMEOUT
    bucket_bytes: int = BUCKET_BYTES
    replicas: int | None = None
    check_every_n_steps: int = CHECK_EVERY_N_STEPS
    save_distributed_checkpoint: bool = False

    def __post_init__(self) -> None:
        check_integer("max_adversaries", self.max_adversaries, 0)
        check_integer("audit_every_n_steps", self.audit_every_n_steps, 1)
        check_duration("heartbeat_timeout", self.heartbeat_timeout)
        for name in ("strict_resume", "save_distributed_checkpoint"):
            if not isinstance(value := getattr(self, name), bool):
                raise TypeError(f"`{name}` must be `True` or `False`, but is {value!r}.")
        if self.seed is not None:
            check_integer("seed", self.seed, 0)
        check_choice("code", self.code, ("repetition", "cyclic", "none"))
        check_choice("topology", self.topology, ("auto", "peer", "server"))
        check_choice("view", self.view, ("processes", "ddp"))
        check_choice("vote", self.vote, ("exact", "median"))
        check_choice("fault_domain", self.fault_domain, ("auto", "rank", "host"))
        if not callable(self.aggregator):
            check_choice("aggregator", self.aggregator, tuple(AGGREGATORS))
        if self.code == "cyclic" and self.aggregator != "mean":
            raise ValueError(
                f"`code='cyclic'` decodes only the sum, so `aggregator={self.aggregator_name!r}` has nothing to choose"
                " from. Use `aggregator='mean'`, or `code='repetition'` or `code='none'`."
            )
        if self.code == "cyclic" and self.max_adversaries and not self.broadcast_buffers:
            raise ValueError(
                "With `code='cyclic'` a rank computes several shards with one set of buffers, so shards can't keep"
                " their own. Remove `broadcast_buffers=False` or `forward_sync_buffers=False`, or use"
                " `code='repetition'`."
            )
        if self.vote == "median" and self.code != "repetition":
            raise ValueError(f"`code={self.code!r}` takes no vote. Remove `vote='median'`, or use `code='repetition'`.")
        if self.topology == "peer" and self.server_reason:
            raise ValueError(f"`topology='peer'` can't be used: {self.server_reason}. Use `topology='auto'`.")
        self._check_replicas()
        if self.save_distributed_checkpoint and self.obstacle_to_sharding:
            raise ValueError(f"`save_distributed_checkpoint` is for a sharded job, but {self.obstacle_to_sharding}")
        if self.code == "cyclic" and self.max_adversaries > _ACCURATE_CYCLIC_ADVERSARIES:
            warnings.warn(
                f"Above `max_adversaries={_ACCURATE_CYCLIC_ADVERSARIES}`, liars can hide errors in the cyclic code's"
                " rounding: about 1e-4 of the gradient at 10, and 1e-2 at 15. `code='repetition'` is exact for any.",
                stacklevel=4,
            )

    def _check_replicas(self) -> None:
        check_integer("check_every_n_steps", self.check_every_n_steps, 1)
        s, replicas = self.max_adversaries, self.replicas
        if replicas is not None:
            check_integer("replicas", replicas, 1)
            if self.code != "repetition":
                raise ValueError(
                    f"`replicas` is an option of `code='repetition'`. Pass it or `code={self.code!r}`, not both."
                )
            if replicas != 1 and not s < replicas <= 2 * s + 1:
                allowed = f"{s + 1} to {2 * s + 1}, or 1 for spot checks" if s else "1"
                raise ValueError(
                    f"With `max_adversaries={s}`, `replicas` must be {allowed}, but is {replicas}:"
                    f" {'more would add nothing' if replicas > s else 'they could all be faulty, and agree'}. Or keep"
                    f" it, and pass `max_adversaries={replicas // 2 if replicas > s else replicas - 1}`."
                )
            if self.has_few_replicas and self.server_reason is not None:
                raise ValueError(
                    f"`replicas={replicas}` works on the peer topology only, and {self.server_reason}. Remove one of"
                    f" the two, or pass `replicas={2 * s + 1}`."
                )
        if self.check_every_n_steps != CHECK_EVERY_N_STEPS and not self.checks_spots:
            raise ValueError(
                "`check_every_n_steps` is for spot checks, which take `replicas=1` and a `max_adversaries` of at least"
                " 1. With more replicas, every step is checked."
            )

    @property
    def domains_needed(self) -> int:
        """How many fault domains it takes to outvote the faulty ones."""
        return 1 if self.code == "none" else 2 * self.max_adversaries + 1

    @property
    def redundancy(self) -> int:
        """How many ranks compute each shard at every step."""
        return self.replicas or self.domains_needed

    @property
    def has_few_replicas(self) -> bool:
        """Whether a shard's replicas need other ranks to settle a difference."""
        return self.redundancy < self.domains_needed

    @property
    def checks_spots(self) -> bool:
        """Whether only some steps are computed twice."""
        return self.has_few_replicas and self.redundancy == 1

    @property
    def num_lanes(self) -> int:
        """How many complete data-parallel jobs the ranks form."""
        return self.redundancy if self.code == "repetition" else 1

    @property
    def quorum(self) -> int:
        """How many lanes make a value right."""
        return self.max_adversaries + 1 if self.num_lanes > 1 else 1

    @property
    def aggregator_name(self) -> str:
        """The aggregator's name, the same in every process."""
        if isinstance(self.aggregator, str):
            return self.aggregator
        return getattr(self.aggregator, "__name__", type(self.aggregator).__name__)

    @property
    def server_reason(self) -> str | None:
        """Why the job needs a server, or ``None`` if the peer topology carries it."""
        if self.code != "repetition":
            return f"code={self.code!r} needs a server"
        if self.vote != "exact":
            return f"vote={self.vote!r} needs a server"
        if self.aggregator != "mean":
            return f"aggregator={self.aggregator_name!r} needs a server"
        return "topology='server' was asked for" if self.topology == "server" else None

    @property
    def obstacle_to_sharding(self) -> str | None:
        """Why the model and its optimizers can't be sharded, with the way out."""
        if self.server_reason is not None:
            return (
                f"a server would hold the whole gradient, and {self.server_reason}. Leave `code`, `vote`, `aggregator`"
                ' and `topology` at their defaults, and pass `view="ddp"`.'
            )
        if self.has_few_replicas:
            return (
                f"with `replicas={self.replicas}`, one rank must be able to compute another's step, which takes the"
                ' whole model. Remove `replicas`, and pass `view="ddp"`.'
            )
        if self.view != "ddp":
            return 'the script sees all processes, and not one lane. Take `strategy="draco_ddp"`, or pass `view="ddp"`.'
        return None

    @property
    def defends(self) -> bool:
        """Whether any wrong gradient is withstood."""
        return self.max_adversaries > 0 and not (self.code == "none" and self.aggregator == "mean")

    @property
    def survives_losses(self) -> bool:
        """Whether the job goes on without a lane."""
        return self.num_lanes > self.quorum and self.server_reason is None

    @property
    def needs_equal_bits(self) -> bool:
        """Whether honest ranks that compute one shard must get the same bits."""
        return self.max_adversaries > 0 and self.code != "none" and self.vote == "exact"

    def check_size(self, world_size: int) -> None:
        """Raise if ``world_size`` ranks are too few for these options."""
        if self.has_few_replicas and world_size < self.domains_needed:
            raise ValueError(
                f"With `replicas={self.replicas}`, other ranks settle a difference, which takes at least"
                f" {self.domains_needed} for `max_adversaries={self.max_adversaries}`, but the job has {world_size}."
                " Raise `Trainer(devices=...)` or `num_nodes`."
            )
        if world_size < self.redundancy:
            raise ValueError(
                f"`max_adversaries={self.max_adversaries}` needs at least {self.redundancy} ranks, but the job has"
                f" {world_size}. Raise `Trainer(devices=...)` or `num_nodes`, or pass"
                f" `DracoStrategy(max_adversaries={(world_size - 1) // 2})`."
            )
        self.make_aggregator(world_size // self.num_lanes)

    def make_aggregator(self, num_shards: int) -> Callable[[Tensor], Tensor]:
        """Build the rule that combines the shards' gradients."""
        # A wrong winner costs the adversary a majority of one group. The rule is sized for what `s` such groups
        # would do, as far as the number of groups allows: DETOX's second line of defence.
        most = (num_shards - (3 if self.aggregator == "krum" else 1)) // 2
        wrong = self.max_adversaries if self.code == "none" else max(0, min(self.max_adversaries, most))
        return make_aggregator(self.aggregator, num_vectors=num_shards, max_adversaries=wrong)

    def describe(self) -> dict[str, Any]:
        """The options as plain values, under the names that the user gives them."""
        options = {field.name: getattr(self, field.name) for field in fields(self)}
        return options | {"aggregator": self.aggregator_name, "bucket_cap_mb": options.pop("bucket_bytes") / (1 << 20)}
