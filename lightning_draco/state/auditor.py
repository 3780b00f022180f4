"""When the ranks compare their state."""

import warnings
from collections.abc import Collection, Iterable
from contextlib import nullcontext
from typing import TYPE_CHECKING

from torch import Tensor

from lightning_draco.compat.dtensors import is_sliced
from lightning_draco.errors import DracoError
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.alibis import Alibis
from lightning_draco.protocol.comparison import abstain
from lightning_draco.protocol.faults import FaultLog
from lightning_draco.protocol.keys import Key, Keys
from lightning_draco.protocol.layout import Group
from lightning_draco.protocol.messages import Fault, FaultKind
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.referees import Referees
from lightning_draco.protocol.values import Values
from lightning_draco.settings import Settings
from lightning_draco.state import entries
from lightning_draco.state.capture import TrainingState
from lightning_draco.state.entries import State
from lightning_draco.state.healing import Healer, Outcome

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

_ADVICE = (
    "The state was changed outside the optimizer from what only one rank or shard has, such as a scheduler stepped on a"
    " metric without `sync_dist=True`, a parameter updated from the batch (make it a buffer) or a change on rank 0"
    " only; or more than `max_adversaries` ranks are faulty."
)
_FEW_LANES = (
    "One of them is faulty, unless the script changes buffers on rank 0 only. Check their hosts, then resume from the"
    " last checkpoint."
)
_UNLIKE_SLICES = (
    "Each lane must build the same model: in `configure_model`, don't seed or load by `local_rank`, `is_global_zero` or"
    " the clock."
)
_NAMED_OBJECTS = 8


class Auditor:
    """Keeps the training state equal on all ranks.

    Args:
        circle: The ranks that hold the same state as this one.
        referees: Vouch for the model where the circle is too small, unless there is a server.
    """

    def __init__(
        self,
        trainer: "Trainer",
        settings: Settings,
        state: TrainingState,
        values: Values,
        healer: Healer,
        agreement: Agreement,
        faults: FaultLog,
        presence: Presence,
        keys: Keys,
        circle: Group,
        referees: Referees | None,
        alibis: Alibis,
    ) -> None:
        self._alibis = alibis
        self._trainer = trainer
        self._settings = settings
        self._state = state
        self._values = values
        self._healer = healer
        self._agreement = agreement
        self._faults = faults
        self._presence = presence
        self._keys = keys
        self._circle = circle
        self._referees = referees
        self._is_voter = agreement.rank in circle.voters
        self._is_on = settings.max_adversaries > 0
        self._has_replicas = settings.num_lanes > 1
        # On unlike hardware an honest optimizer step differs in its last bits: that is healed, but is no fault.
        self._blame: FaultKind | None = "state" if settings.vote == "exact" else None
        self._last_step = 0
        self._suspects: dict[int, int] = {}
        self._totals_peers: tuple[Key | None, set[int]] = None, set()
        self._is_comparing = self._is_due = False
        faults.add_listener(self._note_fault)

    def settle_initial_weights(self) -> None:
        """Give all ranks rank 0's weights, as DDP does, unless a quorum of whole lanes holds others.

        Slices have no such fall-back, and need a quorum of their group.
        """
        parameters = dict(self._trainer.lightning_module.named_parameters())
        if any(map(is_sliced, parameters.values())):
            sliced = {name: entry for name, entry in self._state.model().items() if entry.is_slice}
            self._require_slices(self._heal("slices", self._everyone(), sliced, {}, is_start=True), _UNLIKE_SLICES)
        parameters = {name: each for name, each in parameters.items() if not (is_sliced(each) or each.is_meta)}
        live: dict[tuple[bool, str], Tensor] = {(True, name): value for name, value in parameters.items()}
        # Outside a fit, Lightning's DDP sends the buffers whatever its keywords say.
        if self._settings.broadcast_initial_buffers or self._trainer.state.fn != "fit":
            live |= {(False, name): value for name, value in self._state.buffers().items() if not value.is_meta}
        settled = self._values.settle("initial weights", live, "state")
        if settled is live:
            return
        self._state.restore_parameters(parameters, {name: value for (is_one, name), value in settled.items() if is_one})
        self._state.restore_buffers({name: value for (is_one, name), value in settled.items() if not is_one})
        if self._trainer.is_global_zero:
            warnings.warn(
                "Rank 0's initial weights were outvoted and replaced: the other ranks agree on different ones. If the"
                " script loads or changes weights on rank 0 only, stop the run and do that on every rank.",
                stacklevel=2,
            )

    def start(self) -> None:
        """At the end of set-up: give replicas the same copies of the weights, and name what can't be compared."""
        if not self._is_on or self._settings.checks_spots:
            return
        state = {name: entry for name, entry in self._state.capture().items() if entry.rule is not entries.MODEL}
        self._heal("start", self._everyone(), state, {}, is_start=True)
        if self._trainer.is_global_zero and self._trainer.state.fn == "fit" and (found := self._state.unreadable()):
            named = ", ".join(f"`{path}` ({kind.__name__})" for path, kind in list(found.items())[:_NAMED_OBJECTS])
            more = f" and {len(found) - _NAMED_OBJECTS} more" if len(found) > _NAMED_OBJECTS else ""
            warnings.warn(
                f"DRACO can't compare this training state: {named}{more}. A fault in it isn't healed. Its rank is"
                " outvoted for as long as that changes its gradients, and uses up one of `max_adversaries`. Keep such"
                " state in tensors, arrays and numbers.",
                stacklevel=2,
            )

    def start_validation(self) -> None:
        """Sync the buffers. Few replicas can settle a fault in the last update, but not in the metrics that follow."""
        is_behind = self._trainer.state.fn == "fit" and self._trainer.global_step != self._last_step
        if self._has_replicas and self._settings.has_few_replicas and is_behind and not self._trainer.sanity_checking:
            self.audit()
        self.sync_buffers()

    def sync_buffers(self) -> None:
        """Give all ranks shard 0's buffers, as DDP does before each forward pass, unless shards keep their own."""
        if not self._settings.broadcast_buffers:
            self._heal_own_buffers()
        elif buffers := self._state.buffers():
            advice = _FEW_LANES if self._agreement.attendance.lacks_lanes else _ADVICE
            # A server must tell its workers of a fault at once, since they don't see it themselves.
            with self._faults.awaiting_evidence() if self._settings.server_reason is None else nullcontext():
                voted = self._values.share("buffers", buffers, self._blame, advice)
                outvoted = self._faults.held_back()
                peers = self._peers_about(outvoted)
                self._heal("evidence", peers, self._state.buffer_entries(entries.BUFFER) if peers else {}, outvoted)
            if voted is not buffers:
                self._state.restore_buffers(voted)

    def _heal_own_buffers(self) -> None:
        """No gradient need show a fault in a buffer, and no other shard's will replace it."""
        if self._has_replicas and (buffers := self._state.buffer_entries(entries.BUFFER)):
            outcome = self._heal("buffers", self._everyone(), buffers, {})
            if outcome is not None and self._blame is not None:
                self.suspect(outcome.faulty, self._trainer.global_step)

    def audit(self, *, is_start: bool = False) -> None:
        """Compare the state of all ranks, and heal those that are outvoted."""
        self._last_step, self._is_due = self._trainer.global_step, False
        if not self._is_on:
            return
        self._values.barrier("audit")
        suspects = self._take_suspects()
        outcome = self._heal("audit", self._everyone(), self._state.capture(), suspects, is_start=is_start)
        self._require_slices(outcome, _ADVICE)
        if self._values.is_shared("audit", outcome and outcome.model):
            return
        if self._referees is not None:
            outcome = self._heal_model(self._referees, suspects)
            if self._values.is_shared("audit", outcome and outcome.model):
                return
        self._settle_model()

    def _require_slices(self, outcome: Outcome | None, advice: str) -> None:
        """No other shard can vouch for a slice."""
        if outcome is not None and outcome.disputed:
            with self._presence.guard():
                raise DracoError(
                    f"No quorum at step {self._trainer.global_step}: the ranks {sorted(outcome.present)} should hold"
                    f" the same slice of `{outcome.disputed[0]}`, but no {self._circle.quorum} of them agree."
                    f"{self._presence.shortage()} {advice}"
                )

    def _take_suspects(self) -> dict[int, int]:
        """Also those that a lane-mate has sent wrong weights, which may have left a trace in any of their state."""
        misled = dict.fromkeys(self._alibis.take_unhealed(), self._trainer.global_step)
        suspects, self._suspects = misled | self._suspects, {}
        return suspects

    def _common_model(self) -> State:
        return {name: entry for name, entry in self._state.model().items() if not entry.is_slice}

    def _heal_model(self, referees: Referees, suspects: dict[int, int]) -> Outcome | None:
        """All shards hold the same model, so their ranks can make up a quorum for each other."""
        layout, rank = self._agreement.attendance.layout, self._agreement.rank
        jury = referees.jury(layout.shard_of(rank))
        peers = {*jury.members, *(each for shard in referees.shards_of(rank) for each in layout.groups[shard].members)}
        return self._heal("model", peers, self._common_model(), suspects, jury=jury)

    def _settle_model(self) -> None:
        """A group has no quorum, or the shards differ. That is an error, unless there is a server to follow."""
        model = self._common_model()
        live = {name: entry.value for name, entry in model.items()}
        voted, _ = self._values.adopt("audit", live, "every shard", self._blame, _ADVICE)
        for name, entry in model.items() if voted is not live else ():
            entry.put(voted.get(name))
        if voted is not live and self._blame is not None:
            warnings.warn(f"DRACO gave this rank the state of shard 0, from which it differed. {_ADVICE}", stacklevel=2)

    def audit_everything(self) -> None:
        """Heal all state, sync the buffers, and see to it that rank 0 knows of every fault so far."""
        self.audit()
        self.sync_buffers()
        self._values.flush_testimony()

    def export(self) -> int:
        """The step of the last audit, from which the next one follows."""
        return self._last_step

    def adopt(self, last_step: int) -> None:
        """Go on as a replica does, and drop what this rank suspected before it was absent."""
        self._last_step, self._suspects, self._totals_peers, self._is_due = last_step, {}, (None, set()), False

    def suspect(self, ranks: Iterable[int], step: int) -> None:
        """Have ``ranks``, which were outvoted at ``step``, audited after the batch."""
        self._suspects |= {rank: step for rank in ranks if rank in self._circle.members}

    def hasten(self) -> None:
        """All ranks call this together, to have an audit after the batch."""
        self._is_due = True

    def compare_buffers(self) -> None:
        """Under the cyclic code, once all that compute shard 0 hold the buffers as its pass left them."""
        self._heal(
            "buffers", self._circle.voters, self._state.buffer_entries(entries.PASS) if self._is_voter else {}, {}
        )

    def start_epoch(self) -> None:
        """Before workers copy the datasets: put back a generator that one rank has drawn from, say for a preview."""
        if self._has_replicas:
            self._heal("loaders", self._everyone(), self._state.loaders(), {})

    def end_batch(self) -> None:
        """After a training batch: check, and audit all ranks if it is time."""
        interval = self._settings.audit_every_n_steps
        if self._is_due or self._trainer.global_step // interval != self._last_step // interval:
            self.audit()
        else:
            self.check()

    def check(self) -> None:
        """After any batch: audit the suspects, or else compare the running totals of metrics."""
        if not self._is_on:
            return
        suspects = self._take_suspects()
        if peers := self._peers_about(suspects):
            self._heal("check", peers, self._state.capture(), suspects)
        else:
            self._check_totals()

    def _check_totals(self) -> None:
        """No gradient shows a fault in these, and two ranks with one each would leave the epoch's with no quorum."""
        # A peer that has no totals runs ahead, and so isn't asked again before the next exchange.
        since, peers = self._totals_peers
        if since != self._keys.latest:
            peers = set(self._everyone())
        is_due = self._has_replicas and self._blame is not None and len(peers) > 1
        if (outcome := self._heal("check", peers, self._state.running_totals() if is_due else {}, {})) is not None:
            self._totals_peers = self._keys.latest, outcome.present
            self.suspect(outcome.faulty, self._trainer.global_step)

    def _note_fault(self, fault: Fault) -> None:
        """A wrong buffer or metric is replaced where it is seen, but not what it came from or has gone into."""
        if fault.kind in ("state", "metrics") and not self._is_comparing:
            self.suspect([fault.rank], fault.step)

    def _peers_about(self, suspects: Collection[int]) -> tuple[int, ...]:
        """Whom this rank compares with on account of ``suspects``, if it has a part in that."""
        if self._is_voter:
            return (*self._circle.voters, *suspects) if suspects else ()
        return self._circle.voters if self._agreement.rank in suspects else ()

    def _everyone(self) -> tuple[int, ...]:
        return self._circle.members if self._is_voter else self._circle.voters

    def _heal(
        self,
        purpose: str,
        peers: Iterable[int],
        state: State,
        suspects: dict[int, int],
        *,
        is_start: bool = False,
        jury: Group | None = None,
    ) -> Outcome | None:
        self._alibis.compare()
        key, step = self._keys.next_note(purpose), self._trainer.global_step
        if not state:
            abstain(self._agreement, key)
            return None
        self._is_comparing = True
        try:
            with self._presence.guard():
                return self._healer.run(key, set(peers), state, suspects, step, is_start=is_start, jury=jury)
        finally:
            self._is_comparing = False
