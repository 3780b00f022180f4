"""One comparison of state among replicas: who is wrong in what, and what this rank takes from the others."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from lightning_draco.digest.payload import Claim, Payload
from lightning_draco.errors import DracoError
from lightning_draco.protocol import codec
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.comparison import Comparison, compare
from lightning_draco.protocol.faults import FaultLog
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.layout import Group
from lightning_draco.protocol.messages import Fault, Origin
from lightning_draco.report.patterns import BATCH_COUNT
from lightning_draco.settings import Settings
from lightning_draco.state import entries
from lightning_draco.state.differences import Allowance, measure
from lightning_draco.state.entries import Rule, State
from lightning_draco.state.ownership import Ownership, Standing


class Outcome(NamedTuple):
    """What a comparison found.

    Attributes:
        model: The digests of what all shards have in common, after the healing. Where some of that has no quorum, it is
            unlike any other rank's.
        present: The ranks that took part.
        faulty: Those that were outvoted in something that honest ranks can't differ in.
        disputed: The slices that have no quorum.
    """

    model: list[bytes]
    present: set[int]
    faulty: set[int]
    disputed: list[str]


@dataclass(frozen=True)
class _Case:
    """A comparison in which the ranks differ. ``rules`` has the entries that count, and ``agreed`` their quorums."""

    comparison: Comparison
    state: State
    rules: Mapping[str, Rule]
    agreed: Mapping[str, Claim]
    suspects: Mapping[int, int]
    step: int
    is_start: bool


class Healer:
    """Votes entry by entry, so faults in different entries don't add up, and only wrong ones travel.

    Args:
        circle: The ranks that hold the same state as this one.
    """

    def __init__(
        self, settings: Settings, agreement: Agreement, faults: FaultLog, circle: Group, ownership: Ownership
    ) -> None:
        self._agreement = agreement
        self._faults = faults
        self._circle = circle
        self._ownership = ownership
        self._rank = agreement.rank
        self._attendance = agreement.attendance
        # On unlike hardware an honest step differs in its last bits: that is healed, but is no fault.
        self._is_exact = settings.vote == "exact"
        self._has_replicas = settings.code == "repetition"
        self._has_server = settings.server_reason is not None
        self._allowance = Allowance()
        self._wrong_gradients_of_rank_zero: list[int] = []
        faults.add_listener(self._note_fault)

    def run(
        self,
        key: Key,
        peers: Collection[int],
        state: State,
        suspects: Mapping[int, int],
        step: int,
        *,
        is_start: bool,
        jury: Group | None = None,
    ) -> Outcome:
        """Compare ``state`` with that of ``peers``, and heal it.

        Args:
            key: The round of notes.
            peers: Whom to compare with.
            state: What to compare.
            suspects: Ranks that are known to be faulty, each with the step at which that was seen.
            step: The step to report for any other rank.
            is_start: Whether nothing has run yet, so that what differs was never the same.
            jury: Whose votes count, if not the circle's alone. Ranks of other circles vote here, and aren't judged.
        """
        opaque: dict[str, list[Any]] = {name: [] for name in state}
        values = {name: entries.encode(entry.value, opaque[name]) for name, entry in state.items()}
        taken: dict[str, Payload] = {}
        faulty: set[int] = set()
        with compare(self._agreement, key, peers, values) as comparison:
            agreed = comparison.listings[self._rank]
            if not comparison.is_unanimous:
                case = self._open(comparison, state, suspects, step, is_start, jury or self._circle)
                agreed, right = case.agreed, {**self._one_ranks_word(case), **case.agreed}
                wrong = {
                    rank: self._wrong(case, rank, right if rank == self._rank else agreed)
                    for rank in comparison.listings
                    if rank in self._circle.members
                }
                faulty = {rank for rank in wrong if self._judge(case, rank, wrong[rank])}
                taken = self._fetch(case, wrong[self._rank], right, self._rank in {*faulty, *suspects})
                is_telling = self._is_exact and self._has_replicas and not (is_start or suspects)
                if self._attendance.is_lead and is_telling:
                    self._ownership.warn_of_unshared(state, agreed)
        # Only now, since peers may have been reading these tensors.
        for name, payload in taken.items():
            state[name].put(codec.decode(payload.data, opaque[name]))
        self._ownership.remember(agreed, state)
        common = [name for name, entry in state.items() if entry.rule is entries.MODEL and not entry.is_slice]
        model = [taken.get(name, values[name]).claim.digest for name in common]
        if not agreed.keys() >= set(common):
            # A spare's vote could make this pass for shared, and the outvoted replica would then never be healed.
            model = [b"unsettled on rank %d" % self._rank]
        disputed = [name for name, entry in state.items() if entry.is_slice and name not in agreed]
        return Outcome(model, set(comparison.listings), faulty, disputed)

    def _note_fault(self, fault: Fault) -> None:
        is_of_lead = (fault.rank, fault.kind) == (self._attendance.lead, "gradient")
        if is_of_lead and fault.evidence and fault.evidence.origin != "random state":
            self._wrong_gradients_of_rank_zero = [*self._wrong_gradients_of_rank_zero[-1:], fault.step]

    def _open(
        self, found: Comparison, state: State, suspects: Mapping[int, int], step: int, is_start: bool, jury: Group
    ) -> _Case:
        if is_start:
            self._ownership.start(found, state)
        rest = jury
        if self._attendance.lacks_lanes:
            self._ownership.follow(found, state.keys())
            # Only replicas hold a shard's own state. The model has other ranks to vouch for it, and waits for them.
            rest = jury.without(suspects)
        rules = {name: rule for name, entry in state.items() if (rule := self._ownership.rule_of(name, entry.rule))}
        juries = {name: jury if rule is entries.MODEL else rest for name, rule in rules.items()}
        agreed = {name: claim for name in rules if (claim := found.agreed(name, juries[name])) is not None}
        return _Case(found, state, rules, agreed, suspects, step, is_start)

    def _wrong(self, case: _Case, rank: int, right: Mapping[str, Claim]) -> dict[str, Rule]:
        """The entries in which ``rank`` is to be corrected, each with the rule that applies to it there."""
        found, own = case.comparison, self._ownership
        listing = found.listings[rank]
        rules = {
            name: rule
            for name, rule in case.rules.items()
            if name in right and listing.get(name, right[name]) != right[name]
        }
        if has_led := rank in self._attendance.has_led:
            standing = self._standing_of(rank, case, rules.values())
            rules = {
                name: rule
                for name, rule in rules.items()
                if not own.is_rank_zeros(found, rank, name, rule, right[name], standing)
                and not own.is_rank_zeros_score(case.state[name], right[name])
            }
        return {name: own.rule_for(listing[name], rule, right[name], has_led=has_led) for name, rule in rules.items()}

    def _standing_of(self, rank: int, case: _Case, outvoted_in: Collection[Rule]) -> Standing:
        if entries.MODEL in outvoted_in:
            return Standing.WRONG_WEIGHTS
        if (step := case.suspects.get(rank)) is None:
            return Standing.NOTHING
        return Standing.WRONG_AGAIN if self._wrong_gradients_of_rank_zero == [step - 1, step] else Standing.OUTVOTED

    def _judge(self, case: _Case, rank: int, wrong: Mapping[str, Rule]) -> bool:
        """Whether ``rank`` is outvoted in an entry that honest ranks can't differ in. If so, record the fault."""
        is_all_alike = self._has_replicas and not case.is_start
        binding = [
            name
            for name, rule in wrong.items()
            if rule.fault and name in case.agreed and (is_all_alike or rule is entries.MODEL)
        ]
        if binding and self._is_exact:
            # A count of batches that is off tells the most: the rank has run a forward pass of its own.
            name = next((name for name in binding if name.endswith(BATCH_COUNT)), binding[0])
            evidence, rule = None, wrong[name]
            if self._allowance.take(rank, case.step):
                # What a suspect's fault began with is told by its gradient's evidence.
                is_weight = rule is entries.MODEL and isinstance(case.state[name].value, Tensor)
                origin: Origin | None = "weights" if is_weight and rank not in case.suspects else None
                evidence = measure(case.comparison, name, rank, case.agreed[name], origin, name)
            fault = Fault(rank, rule.fault or "state", case.suspects.get(rank, case.step), evidence)
            self._faults.witness(fault, is_own_doing=any(wrong[name] is entries.MODEL for name in binding))
        return bool(binding)

    def _fetch(
        self, case: _Case, wrong: Mapping[str, Rule], right: Mapping[str, Claim], is_faulty: bool
    ) -> dict[str, Payload]:
        """Get the right values of the entries that this rank is wrong in."""
        taken = {}
        for name in (name for name, rule in wrong.items() if is_faulty or not rule.needs_proof):
            if (payload := case.comparison.fetch(name, right[name])) is not None:
                taken[name] = payload
            elif wrong[name] is entries.MODEL:
                raise DracoError(
                    f"Rank {self._rank} is outvoted in `{name}`, and no replica handed over the right value. Check the"
                    " hosts, then resume from the last checkpoint."
                )
        return taken

    def _one_ranks_word(self, case: _Case) -> dict[str, Claim]:
        """What stands in for a quorum: where replicas never began alike, and for a suspect where there is a server."""
        listings, is_suspect = case.comparison.listings, self._rank in case.suspects
        source = next((rank for rank in self._circle.voters if rank in listings and rank not in case.suspects), None)
        if source is None or not (case.is_start or (is_suspect and self._has_server)):
            return {}
        own, word = listings[self._rank], listings[source]
        names = (name for name, rule in case.rules.items() if rule.fault and name in word)
        if is_suspect:
            return {name: word[name] for name in names}
        # No quorum vouches for these lengths.
        alike = (name for name in names if word[name].length == own[name].length)
        return {name: word[name] for name in alike if case.rules[name] is not entries.MODEL}
