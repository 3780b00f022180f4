"""Whether a fault is the script's doing or a host's."""

from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from lightning_draco.report.events import COMINGS_AND_GOINGS

WINDOW = 100
"""Within how many steps all members of a group must be outvoted to count as taking turns."""

# A member stands out from its group with this many times the usual member's faults, or with this many more.
_TIMES_MORE = 6
_FAULTS_MORE = WINDOW * 3 // 4
# Beside a member that stands out, fewer faults than this are glitches and not turns.
_ENOUGH_TURNS = 3
# After this many faults in turn, the next ones are the script's even if some member misses a window by chance.
_ESTABLISHED = 10
# Word of a fault can arrive this late. A step further back starts a resumed run.
_LATE_STEPS = 5

BATCH_COUNT = "num_batches_tracked"
"""How the name of BatchNorm's count ends."""

_DRAW_ALIKE = "Draw on every rank, under `torch.random.fork_rng()`, or from a generator that training doesn't use."
_RANK_0_DRAWS = (
    "Rank 0 drew other random numbers than its replicas, so code that only rank 0 runs probably draws inside the "
    f"step, for example to pick samples to log. {_DRAW_ALIKE}"
)
_A_RANK_DRAWS = (
    "A rank drew other random numbers than its replicas, so code that only some ranks run probably draws inside the "
    f"step. {_DRAW_ALIKE}"
)
_EXTRA_PASS = (
    "A rank's BatchNorm has counted more batches than its replicas', so code that only some ranks run probably calls "
    "the model in training mode, for example for samples to log. Call `eval()` before that, and `train()` after."
)
# Stands for the cause of such a fault, which a rank's later ones inherit.
_A_PASS = "extra pass"
_IN_TURN = {
    "batch": (
        "Every member of a group got another batch than its replicas in turn, which points to the script or the "
        "data. Look for a generator that DRACO can't find, such as one made in a worker or inside `__getitem__`, and "
        "seed it from torch's; or for data that differs between hosts."
    ),
    "weights": (
        "Every member of a group had other weights than its replicas in turn, which points to the script. Look for a "
        "hook that changes the weights, and make it do the same on every rank."
    ),
    "arithmetic": (
        "Every member of a group computed another result from the same inputs in turn, which points to the script, "
        "or to an `Adversary` that draws its liars. Keep the clock and the rank out of the step, and find "
        "nondeterministic kernels with `Trainer(deterministic=True)`."
    ),
}


@dataclass(eq=False, slots=True)
class Verdict:
    """What is known about one fault. All events of that fault share it, and later events can change it.

    Attributes:
        host: The host that the fault counts against unless there is advice. ``None`` for a lane across hosts, a
            rank that was only late, and one that came back.
        cause: What differed first, as found or as inherited from the rank's earlier faults.
        advice: Why this is the script's doing, and the likely fix.
    """

    host: str | None
    rank: int
    step: int
    kind: str
    cause: str | None = None
    advice: str | None = None


class _Turns:
    """One group's recent faults of one cause. A fault stays open for ``WINDOW`` steps, as later ones may excuse it."""

    def __init__(self, members: tuple[int, ...], advice: str) -> None:
        self._advice = advice
        self._open: deque[Verdict] = deque()
        # These reach a window back from the oldest open fault, so that it is judged by what lies on both sides.
        self._counted: deque[Verdict] = deque()
        self._counts = dict.fromkeys(members, 0)
        self._latest: dict[int, int] = {}
        self._all_seen_at: int | None = None
        self._in_turn = 0
        # Only a file in which the same few steps repeat without end gets near this.
        self._limit = 4 * WINDOW * len(members)

    def add(self, verdict: Verdict) -> list[Verdict]:
        """Judge a new fault for now, and return the older ones whose verdicts are final."""
        step, final = verdict.step, []
        while self._open and (self._open[0].step < step - WINDOW or len(self._open) > self._limit):
            final.append(self._judge(self._open.popleft()))
        while self._counted and (self._counted[0].step < step - 2 * WINDOW or len(self._counted) > self._limit):
            self._counts[self._counted.popleft().rank] -= 1
        self._open.append(verdict)
        self._counted.append(verdict)
        self._counts[verdict.rank] += 1
        self._latest[verdict.rank] = step
        if len(self._latest) == len(self._counts) and min(self._latest.values()) >= step - WINDOW:
            self._all_seen_at = max(self._latest.values())
            self._in_turn += 1
        self._judge(verdict)
        return final

    def judge_open(self) -> Iterator[Verdict]:
        """Judge the open faults by what is known now."""
        return map(self._judge, self._open)

    def _judge(self, verdict: Verdict) -> Verdict:
        verdict.advice = self._advice if self._is_a_turn(verdict) else None
        return verdict

    def _is_a_turn(self, verdict: Verdict) -> bool:
        grace = 2 * WINDOW if self._in_turn >= _ESTABLISHED else 0
        if self._all_seen_at is None or self._all_seen_at + grace < verdict.step:
            return False
        counts = sorted(self._counts.values())
        # Most of a group is healthy, so the median is what the script alone does to a member.
        usual = counts[len(counts) // 2]
        most = min(usual * _TIMES_MORE, usual + _FAULTS_MORE)
        return self._counts[verdict.rank] <= most and (counts[-1] <= most or counts[0] >= _ENOUGH_TURNS)


@dataclass(slots=True)
class _Member:
    """What a rank's next event may build on: its latest fault, and its latest known cause for each kind."""

    host: str
    fault: Verdict | None = None
    causes: dict[str, str] = field(default_factory=dict)


@dataclass(slots=True)
class _Group:
    """A group within one run."""

    step: int
    members: dict[int, _Member] = field(default_factory=dict)
    turns: dict[str, _Turns] = field(default_factory=dict)

    def continues_with(self, rank: int, host: str, step: int) -> bool:
        return step >= self.step - _LATE_STEPS and (rank not in self.members or self.members[rank].host == host)


class Patterns:
    """Tells the script's faults from the hosts', given the events in the order in which they were written.

    A fault is the script's if the rank's random state differed, or if all members of a group of at least three are
    outvoted for one cause within ``WINDOW`` steps and this one no more often than the others. Neither the memory nor
    the time for an event grows with the number of steps.
    """

    def __init__(self) -> None:
        self._groups: dict[tuple[str | None, tuple[int, ...]], _Group] = {}
        self._blamed: Counter[str] = Counter()
        self._advice: dict[str, None] = {}

    def add(self, event: Mapping[str, Any]) -> str | None:
        """Take the next event. If by now it points to the script, return why, with the likely fix."""
        return self.judge(event).advice

    def judge(self, event: Mapping[str, Any]) -> Verdict:
        """Take the next event as ``add`` does, and return its fault's verdict, which is final after ``end_run``."""
        step, kind = event["step"], event["kind"]
        if kind == "lane":
            hosts = set(event["hosts"])
            return self._settle(Verdict(hosts.pop() if len(hosts) == 1 else None, event["lane"], step, kind))
        if kind in COMINGS_AND_GOINGS:
            # A rank is late for many reasons that aren't its host's, such as work that only it is given.
            is_blamed = kind == "lost" and event.get("reason") != "late"
            return self._settle(Verdict(event["host"] if is_blamed else None, event["rank"], step, kind))
        verdict = Verdict(event["host"], event["rank"], step, kind, event.get("cause"))
        if kind == "state" and (event.get("tensor") or "").endswith(BATCH_COUNT):
            verdict.cause = verdict.cause or _A_PASS
        # No script makes a malformed message, and a version 1 line has no evidence that could excuse it.
        if kind == "protocol" or event.get("version") == 1:
            return self._settle(verdict)
        ranks = tuple(event.get("group") or (verdict.rank,))
        group = self._group(event.get("job"), ranks, verdict.rank, event["host"], step)
        member = group.members.setdefault(verdict.rank, _Member(event["host"]))
        if (earlier := member.fault) is not None and earlier.step == step and earlier.cause is None:
            # A fault's events come in any order, so the evidence may come after one that was counted without.
            self._blamed[member.host] -= 1
            earlier.cause, verdict = verdict.cause, earlier
            if kind == "gradient":
                verdict.kind = kind
        elif earlier is not None and _is_part_of(earlier, verdict):
            return earlier
        if verdict.cause is None:
            # A wrong state long after a wrong gradient is news, so only gradients inherit from other kinds.
            verdict.cause = member.causes.get(verdict.kind)
        else:
            member.causes[kind] = verdict.cause
            member.causes |= {} if verdict.cause == _A_PASS else {"gradient": verdict.cause}
        member.fault = verdict
        # One wrong value among several is a glitch, whoever else has had one.
        is_glitch = event.get("differing") == 1 and (event.get("size") or 0) > 1 and verdict.cause != "arithmetic"
        self._explain(verdict, group, () if is_glitch else ranks)
        return verdict

    def end_run(self) -> None:
        """Make all verdicts final. Later events are another run's."""
        for key in list(self._groups):
            self._end(key)

    def hosts_to_drain(self) -> list[str]:
        """The hosts with a fault that the script doesn't explain, sorted."""
        hosts = {verdict.host for verdict in self._open() if verdict.host is not None and verdict.advice is None}
        return sorted(hosts.union(+self._blamed))

    def advice(self) -> list[str]:
        """The distinct advice so far, without any that later events showed to be a host's doing after all."""
        return list(self._advice | {verdict.advice: None for verdict in self._open() if verdict.advice is not None})

    def _group(self, job: str | None, ranks: tuple[int, ...], rank: int, host: str, step: int) -> _Group:
        key = (job, ranks)
        if key in self._groups and not self._groups[key].continues_with(rank, host, step):
            self._end(key)
        group = self._groups.setdefault(key, _Group(step))
        group.step = max(group.step, step)
        return group

    def _explain(self, verdict: Verdict, group: _Group, ranks: tuple[int, ...]) -> None:
        if verdict.cause in _IN_TURN and len(set(ranks)) >= 3 and verdict.rank in ranks:
            if verdict.cause not in group.turns:
                group.turns[verdict.cause] = _Turns(ranks, _IN_TURN[verdict.cause])
            for final in group.turns[verdict.cause].add(verdict):
                self._settle(final)
            return
        if verdict.cause == _A_PASS:
            verdict.advice = _EXTRA_PASS
        elif verdict.cause == "random state":
            verdict.advice = _RANK_0_DRAWS if verdict.rank == 0 else _A_RANK_DRAWS
        self._settle(verdict)

    def _settle(self, verdict: Verdict) -> Verdict:
        if verdict.advice is not None:
            self._advice[verdict.advice] = None
        elif verdict.host is not None:
            self._blamed[verdict.host] += 1
        return verdict

    def _end(self, key: tuple[str | None, tuple[int, ...]]) -> None:
        for turns in self._groups.pop(key).turns.values():
            for verdict in turns.judge_open():
                self._settle(verdict)

    def _open(self) -> Iterator[Verdict]:
        for group in self._groups.values():
            for turns in group.turns.values():
                yield from turns.judge_open()


def _is_part_of(fault: Verdict, event: Verdict) -> bool:
    """Whether ``event`` is more word of the same rank's latest ``fault``."""
    if event.kind in ("state", "metrics") and event.kind != fault.kind:
        return 0 <= event.step - fault.step <= 1
    return event.step == fault.step and event.cause in (None, fault.cause)
