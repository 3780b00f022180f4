"""The one place where a step's fate is acted on."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from lightning_draco.compat.dtensors import is_sliced
from lightning_draco.errors import DracoError
from lightning_draco.protocol.alibis import Alibis
from lightning_draco.protocol.disputes import Disputes
from lightning_draco.protocol.faults import FaultLog
from lightning_draco.protocol.keys import Key, Keys, detailed
from lightning_draco.protocol.presence import Presence
from lightning_draco.reducers.base import Abort, Commit, Reducer
from lightning_draco.reducers.slices import SliceVotes
from lightning_draco.state.auditor import Auditor
from lightning_draco.step.diagnosis import Diagnosis
from lightning_draco.step.hooks import Listener
from lightning_draco.step.refereeing import Rehearsal
from lightning_draco.step.spot_checks import SpotChecks


@dataclass(frozen=True)
class Averaging:
    """Has the reducer average the gradients, and in a job with spot checks, has those check them."""

    reducer: Reducer
    keys: Keys
    presence: Presence
    faults: FaultLog
    auditor: Auditor
    diagnosis: Diagnosis
    disputes: Disputes | None
    spot_checks: SpotChecks | None
    rehearsal: Rehearsal
    slices: SliceVotes | None
    alibis: Alibis

    @contextmanager
    def beside(self, parameters: Sequence[Tensor]) -> Iterator[Listener | None]:
        """Around the backward pass before `run`. Gives the listener for its gradients, if buckets can go during it."""
        with self.presence.guard():
            listens = self._begin(parameters, overlaps=True)
        try:
            yield self.reducer.notice if listens else None
        except Exception:
            self.reducer.interrupt()
            raise

    def run(self, parameters: Sequence[Tensor], batch: object) -> None:
        """Replace each gradient with its mean over shards, and have whoever sent a wrong one audited.

        Raises:
            DracoError: If no mean can be trusted. It says what differed first, starting from ``batch``.
        """
        sliced = [each for each in parameters if is_sliced(each)]
        whole = [each for each in parameters if not is_sliced(each)] if sliced else parameters
        self.alibis.compare()
        outvoted: set[int] = set()
        if sliced and self.slices is not None:
            outvoted.update(self._settle(partial(self._vote_on_slices, self.slices, sliced), batch))
        if whole or not sliced:
            outvoted.update(self._settle(partial(self._reduce, whole), batch))
            self.reducer.apply()
        self.alibis.note_gradients(outvoted)

    def accumulate(self) -> None:
        """A backward pass is over that no `run` follows."""
        if self.slices is not None:
            self.slices.traffic.finish()

    @property
    def has_unvoted_slices(self) -> bool:
        """Whether FSDP2 has made gradients since the last vote."""
        return self.slices is not None and self.slices.traffic.has_summed

    def _vote_on_slices(self, slices: SliceVotes, parameters: Sequence[Tensor]) -> tuple[Key, Commit | Abort]:
        key = self.keys.next("gradient slices")
        return key, slices.settle_gradients(key, parameters)

    def _reduce(self, parameters: Sequence[Tensor]) -> tuple[Key, Commit | Abort]:
        self._begin(parameters, overlaps=False)
        self.reducer.submit(parameters)
        self.rehearsal.hold_if_due()
        key = self.keys.next(detailed("gradient", self.reducer.signature))
        return key, (self.spot_checks or self.reducer).finish(key)

    def _settle(self, decide: Callable[[], tuple[Key, Commit | Abort]], batch: object) -> Collection[int]:
        """Act on a vote's outcome, and return the ranks that put in something wrong."""
        with self.presence.guard(), self.faults.awaiting_evidence() as evidence:
            key, outcome = decide()
            inquiry = key.then("inputs")
            if isinstance(outcome, Abort):
                finding = self.diagnosis.explain(inquiry, outcome.groups, batch)
                raise DracoError(f"{outcome.reason} {finding}".strip()) from outcome.cause
            replicas = {rank: self.reducer.replicas_of(rank) for rank in outcome.suspects}
            evidence |= self.diagnosis.gather_evidence(inquiry, replicas, self.reducer.judges, batch)
        if outcome.was_repaired:
            # A suspect's replicas may be too few to heal it, and only an audit brings in other shards' ranks.
            self.auditor.hasten()
        if outcome.was_repaired and self.disputes is not None:
            with self.presence.guard():
                self.disputes.report(key.then("report"))
        self.auditor.suspect(outcome.suspects, key.step)
        return outcome.suspects

    def _begin(self, parameters: Sequence[Tensor], overlaps: bool) -> bool:
        return self.reducer.begin(self.keys.ahead_of("gradient"), parameters, overlaps=overlaps)
