"""The fit, as a rank lives it that may lose peers, drop out, and come back."""

import json
import logging
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any

from lightning_draco.compat import launcher, loggers, progress
from lightning_draco.compat.patches import Patches
from lightning_draco.compat.signals import SignalHandlers
from lightning_draco.connection.connection import Connection
from lightning_draco.connection.entrance import Entrance
from lightning_draco.errors import Absent, DracoError
from lightning_draco.membership.belongings import Belongings
from lightning_draco.membership.lead import Lead
from lightning_draco.membership.muster import Muster
from lightning_draco.protocol.faults import FaultLog
from lightning_draco.protocol.journal import MAX_JOURNAL_BYTES
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.messages import Fault
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.reception import Opening
from lightning_draco.protocol.values import Values
from lightning_draco.protocol.visit import Over, Ticket
from lightning_draco.reducers.base import Reducer
from lightning_draco.reducers.lane import TorchLane
from lightning_draco.state import entries
from lightning_draco.state.entries import Entry, State
from lightning_draco.state.handover import Handover
from lightning_draco.step.batches import leaves
from lightning_draco.step.sharded import Sharded

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

log = logging.getLogger("lightning_draco")

# A rank stays out once it has failed this often, with fewer than so many steps between one failure and the next.
MAX_TRIES, FORGIVEN_AFTER_STEPS = 3, 100

_OTHER_BATCH = (
    "Its loader gives another batch than its replicas' do. It may follow from something that a rank that comes back"
    " doesn't repeat, such as a change in `on_train_epoch_end`, or a stream's draws in `persistent_workers`. Change the"
    " data in `on_train_epoch_start`, from the epoch's number."
)
_OTHER_GRADIENT = (
    "Its first gradient after coming back was outvoted. Either its host is faulty, or the step depends on something"
    f" that can't be handed over. {entries.REMAKE}"
)


@dataclass
class Attendant:
    """The :class:`~lightning_draco.compat.progress.FitHooks` of a job that survives a lost lane.

    A rank that is out does the same whether it raised, lost a lane-mate or is a new process: it applies with new keys,
    takes the state from its group, and takes the loop up at the next batch.

    Attributes:
        facts: What a process must have in common with the job.
        counts_hosts: Whether a host may serve only one lane.
    """

    trainer: "Trainer"
    connection: Connection
    entrance: Entrance
    presence: Presence
    lane: TorchLane | None
    sharded: Sharded
    reducer: Reducer
    values: Values
    faults: FaultLog
    muster: Muster
    lead: Lead
    handover: Handover
    belongings: Belongings
    handlers: SignalHandlers
    heartbeat: timedelta
    facts: dict[str, str]
    counts_hosts: bool
    _opening: Opening = field(init=False)
    _is_training: bool = False
    _is_ending: bool = False
    _is_outvoted_at_once: bool = False
    _state_key: Key | None = None
    _back_at: int | None = None
    _has_failed_as_lead: bool = False
    _failures: list[int] = field(default_factory=list)

    def install(self, patches: Patches) -> None:
        """Hook into the Trainer, for one run."""
        attendance = self.presence.attendance
        progress.install(self.trainer, self, patches)
        patches.set(attendance, "on_change", self._on_change)
        self.faults.add_listener(self._note_fault)
        patches.set(self.handlers, "on_muster", self.muster.call)
        if attendance.is_new:
            progress.skip_sanity_check(self.trainer, patches)
        self.lead.follow()

    def start_run(self) -> None:
        """Set-up is over. A prediction that lost its writers would lack files, so there a loss stops the job."""
        attendance, task = self.presence.attendance, self.trainer.state.fn
        if not attendance.is_broken:
            # As text, which is one rank's word by its nature.
            self.lead.identities = self.values.broadcast(json.dumps(loggers.identities(self.trainer), default=str), 0)
        if task == "predict":
            self.presence.go_on_after_losses(None)
        elif task != "fit":
            self._go_on()

    def fit(self, run: Callable[[], None], run_on: Callable[[], None]) -> None:
        """Run the loop to its end, however often this rank drops out of it."""
        attendance, own_error = self.presence.attendance, None
        attempt: Callable[[], None] = run
        try:
            while True:
                try:
                    attempt()
                    if self._is_training:
                        self.muster.hold()
                    return
                except (Exception, Absent) as error:
                    if not self._is_training:
                        raise
                    if not attendance.is_out:
                        own_error = self._drop_out(error)
                    elif attendance.was_dismissed:
                        self._count_failure()
                attempt = partial(self._come_back, self._await_place(own_error), run_on)
                own_error = None
        except SystemExit:
            self.entrance.has_quit = not self.trainer.received_sigterm
            raise
        finally:
            self._is_training = False
            self.entrance.reception.close()

    def start_trial(self) -> None:
        """No new process could do that by itself."""
        self.connection.journal.has_trials = True

    def start_epoch(self, start: Callable[[], None]) -> None:
        """From the first epoch on, losses are survived."""
        if not self._is_training:
            self._is_training = True
            self.handover.start(self.belongings.keys.next_note("set-up"), self.belongings.as_set_up())
            self.values.barrier("set-up")  # or a slow peer's questions would be answered in the first step
            self._open()
            self._go_on()
            if self.presence.attendance.is_out:
                raise Absent
        with self.connection.journal.starting_epoch():
            start()
        self.belongings.next_epoch = self.trainer.current_epoch + 1

    def between_batches(self) -> None:
        """Let in the lanes that are whole again."""
        if self._is_outvoted_at_once:
            self._count_failure()
            self.presence.leave(_OTHER_GRADIENT)
        if not (admitted := self.muster.hold_if_due(self.belongings.can_be_handed_over)):
            return
        with self.presence.guard():
            key = self.muster.admit(admitted)
            self._go_on()
            group = self.presence.attendance.layout.group_of(self.connection.transport.rank)
            takers = [rank for rank in group.members if rank in admitted]
            if takers and self.connection.transport.rank in group.voters:
                self.handover.give(key, self.belongings.capture() | self._of_muster(), takers)
                self._state_key = key

    def see_batch(self, batch: Any) -> None:
        """Compare the first batch after a return. No value shows how a loader has got to where it is."""
        if (key := self._state_key) is None or not self.trainer.training:
            return
        self._state_key = None
        if not self.handover.is_as_replicas(key.then("batch"), list(leaves(batch)), is_taker=self._is_back):
            self._count_failure()
            self.presence.leave(_OTHER_BATCH)

    def end_epochs(self) -> None:
        """No stand-in would repeat an export or the like from here on, so the lead's exception is the job's."""
        self._is_ending = True

    @property
    def _is_back(self) -> bool:
        return self.connection.transport.rank in self.muster.admitted

    def _note_fault(self, fault: Fault) -> None:
        """Ranks that all lack the same state would in the end outvote those that have it."""
        rank = self.connection.transport.rank
        self._is_outvoted_at_once |= (fault.rank, fault.kind, fault.step) == (rank, "gradient", self._back_at)

    def _on_change(self) -> None:
        self.lead.follow()
        self.muster.note_change()

    def _open(self) -> None:
        run, journal = self.connection.runs, self.connection.journal
        directory: dict[str, Any] | str
        if journal.page is None:
            directory = "A new process can join only the script's first fit."
        elif journal.has_trials:
            directory = "The job has run a tuner, whose trials take all ranks."
        elif not journal.set_up.is_whole:
            directory = f"The job's set-up has synced more than {MAX_JOURNAL_BYTES >> 20} MB, which it doesn't keep."
        else:
            directory = {"run": run, "facts": self.facts, "journal": journal.set_up.results}
            directory |= {"nodes": [card.node for card in self.connection.cards], "loggers": self.lead.identities}
        journal.page = None
        self._opening = Opening(run, self.facts, self.counts_hosts, directory, self.muster.note_application)
        self.entrance.reception.open(self._opening)

    def _go_on(self) -> None:
        self.presence.go_on_after_losses(self.heartbeat)
        launcher.note_going_on(self.trainer.strategy.launcher)

    def _drop_out(self, error: BaseException) -> BaseException:
        """Leave with the lane, or raise ``error`` if it ends the job."""
        attendance, transport = self.presence.attendance, self.connection.transport
        if transport.farewell is not None or (isinstance(error, DracoError) and not attendance.is_apart):
            raise error
        if self._is_ending and attendance.is_lead:
            raise error
        if isinstance(error, DracoError):
            # This rank couldn't take the state, which is no fault of its host's.
            self._count_failure()
            with suppress(Absent):
                self.presence.leave(str(error))
            return error
        self._has_failed_as_lead = attendance.is_lead
        self.lead.flush()
        if self.presence.is_everyones(error):
            self.lead.follow()
            raise error
        self._count_failure()
        step = self.trainer.global_step
        log.error("[rank: %d] DRACO: this rank raised at step %d.", attendance.rank, step, exc_info=error)
        # They hold the step's tensors, and the error may have been for lack of memory.
        traceback.clear_frames(error.__traceback__)
        with suppress(Absent):
            self.presence.leave(f"Rank {attendance.rank} raised {type(error).__name__}: {error}")
        return error

    def _count_failure(self) -> None:
        step = self.trainer.global_step
        is_recent = self._failures and step - self._failures[-1] < FORGIVEN_AFTER_STEPS
        self._failures = [*(self._failures if is_recent else ()), step]

    def _await_place(self, own_error: BaseException | None) -> Ticket:
        attendance, applies = self.presence.attendance, len(self._failures) < MAX_TRIES
        attendance.is_new, attendance.was_dismissed, attendance.is_apart = False, False, True
        self._is_ending, self._is_outvoted_at_once, self._state_key = False, False, None
        self.lead.follow()
        if self.lane is not None:
            self.lane.hang_up()
        self.reducer.abandon()
        self.sharded.reset()
        if not applies:
            log.error(
                "[rank: %d] DRACO: this rank has failed %d times, and stays out. To fill its place, end this process"
                " and start it again.",
                *(attendance.rank, MAX_TRIES),
            )
        try:
            seconds, look_up = self.presence.seconds, self.handlers.act_alone
            outcome = self.entrance.apply(self._opening, applies=applies, seconds=seconds, look_up=look_up)
        except DracoError as failure:
            raise own_error or DracoError(f"{failure} {self.presence.why_out}".strip()) from None
        finally:
            attendance.is_apart = False
        if isinstance(outcome, Over):
            log.warning("[rank: %d] DRACO: the job has finished its fit without this rank.", attendance.rank)
            attendance.set_absent({*outcome.absent, attendance.rank})
            # With no batch left, no stand-in has run the hook that failed, which may have been the last epoch's export.
            raise own_error if own_error is not None and applies and self._has_failed_as_lead else Absent
        return outcome

    def _come_back(self, ticket: Ticket, run_on: Callable[[], None]) -> None:
        attendance, transport, key = self.presence.attendance, self.connection.transport, Key.unpack(ticket.key)
        attendance.is_apart = True
        self.entrance.enter(ticket)
        self._go_on()
        handed = self.handover.take(key, self.belongings.capture())
        if self.lane is not None:
            # torch's own meeting would wait out its timeout for a lane-mate that is gone.
            mates, doing = attendance.layout.lane_mates(transport.rank), "to come back"
            ask = partial(transport.ask, key.then("done").pack())
            self.presence.require(self.presence.wait(ask, mates, doing), doing)
            self.lane.groups = self.connection.own_lane = self.entrance.remake_lane(self.presence)
            self.lane.connect(self.trainer.strategy.root_device)
        self.belongings.restore(handed, self._of_muster())
        self.sharded.reset()  # a hook's forward pass has left FSDP2 with weights that were never gathered
        self.faults.drop_testimony()
        attendance.is_apart, self._state_key, self.presence.why_out = False, key, ""
        self._back_at, self._has_failed_as_lead = self.trainer.global_step, False
        self.lead.follow()
        log.info("[rank: %d] DRACO: this rank is back, at step %d.", transport.rank, self.trainer.global_step)
        del handed
        run_on()

    def _of_muster(self) -> State:
        return {"the reported losses": Entry(self.muster.export(), self.muster.adopt, entries.PLACE)}
