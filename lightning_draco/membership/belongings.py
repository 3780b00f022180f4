"""All that a rank must be handed in order to take the next batch as its replicas do."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torchmetrics import Metric

from lightning_draco.compat import progress, results
from lightning_draco.compat.internals import callbacks_of
from lightning_draco.compat.launcher import CarriesResults
from lightning_draco.data.private import PrivateGenerators
from lightning_draco.data.sharding import Sharding
from lightning_draco.errors import DracoError
from lightning_draco.protocol.alibis import Alibis
from lightning_draco.protocol.journal import Journal, Page
from lightning_draco.protocol.keys import Keys
from lightning_draco.protocol.synced import Synced
from lightning_draco.state import entries, slices
from lightning_draco.state.auditor import Auditor
from lightning_draco.state.capture import TrainingState
from lightning_draco.state.entries import Entry, State
from lightning_draco.state.handover import Handed
from lightning_draco.state.ownership import Ownership
from lightning_draco.step.training import Training

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

_POSITION, _EPOCH, _CALL, _LATEST = "the loop's position", "the epoch's start", "logged call ", "latest metric "
_BUFFERS = "the list of buffers"


@dataclass
class Belongings:
    """The training state, the epoch's totals, the loaders' place, and the protocol's own counts.

    Attributes:
        next_epoch: The first epoch whose opening hooks this process hasn't run.
    """

    trainer: "Trainer"
    state: TrainingState
    sharding: Sharding
    generators: PrivateGenerators
    training: Training
    auditor: Auditor
    ownership: Ownership
    alibis: Alibis
    synced: Synced
    keys: Keys
    journal: Journal
    next_epoch: int = 0

    def can_be_handed_over(self) -> bool:
        """Whether that is so before the next batch. All ranks come to the same answer."""
        batch = progress.next_batch(self.trainer)
        is_between_steps = batch % self.trainer.accumulate_grad_batches == 0
        return is_between_steps and self.journal.epoch.is_whole and self.sharding.can_rejoin_at(batch)

    def capture(self) -> State:
        """All of it."""
        plain = {_POSITION: tuple(progress.Position.of(self.trainer)), _EPOCH: self.journal.epoch.results}
        state = {name: Entry(value, _ignore, entries.PLACE) for name, value in plain.items()}
        state[_BUFFERS] = Entry(list(self.state.buffers()), _ignore, entries.INCIDENTAL)
        for name, call, _ in results.logged_calls(self.trainer):
            state[_CALL + name] = Entry(call, _ignore, entries.INCIDENTAL)
        for name, value in results.latest_metrics(self.trainer).items():
            state[_LATEST + name] = Entry(value, _ignore, entries.INCIDENTAL)
        return state | self._of_training()[0] | self._of_loaders() | self._of_protocol()

    def as_set_up(self) -> State:
        """The part that set-up makes. Asking a loader for its state could start it."""
        return self.state.capture_for_newcomer()[0]

    def restore(self, handed: Handed, last: State) -> None:
        """Run the hooks that opened the epochs that this process has missed, and write over all that they left.

        ``last`` has further entries, which are put once the loop stands in its place.
        """
        trainer, position = self.trainer, progress.Position(*handed.read(_POSITION))
        self.journal.epoch = Page(handed.read(_EPOCH))
        # They may freeze layers, add parameters to an optimizer or change the data, which no value could carry.
        while self.next_epoch <= position.epoch:
            with self.journal.starting_epoch():
                position.start_epoch(trainer, self.next_epoch)
            self.next_epoch += 1
        position.load_validation(trainer)
        position.restore(trainer)
        trainer.lightning_module.zero_grad()
        self.training.start_epoch()

        results.restore_logged_calls(trainer, [handed.read(name) for name in handed.names(_CALL)])
        latest = results.latest_metrics(trainer)
        latest.clear()
        latest.update({name.removeprefix(_LATEST): self._placed(handed.read(name)) for name in handed.names(_LATEST)})
        state, holders = self._of_training()
        # A process that has stayed alive still holds what it alone keeps.
        handed.put({name: entry for name, entry in state.items() if not self.ownership.is_set_aside(name)})
        placed = {_POSITION, _EPOCH, *self._put_gains(handed, set(state), holders), *self._of_protocol(), *last}
        handed.put(loaders := self._of_loaders())
        for name in (name for name in handed.needed if name not in placed and name not in loaders):
            raise DracoError(f"The other ranks have `{name}`, and this process has no place for it. {entries.REMAKE}")
        self.sharding.rejoin_at(progress.next_batch(trainer))
        progress.start_fetching(trainer)
        # Last, since the hooks above have moved these on.
        handed.put(self._of_protocol() | last)

    def _put_gains(self, handed: Handed, own: set[str], holders: dict[str, Any]) -> State:
        """Make the buffers, attributes and keys that the others have gained in training, and return all entries."""
        buffers = (name for name in handed.read(_BUFFERS) or () if name not in own)
        self.state.restore_buffers({name: value for name in buffers if (value := handed.read(name)) is not None})
        while True:
            handed.put_missing(holders, self._placed)
            known, (state, holders) = holders.keys(), self._of_training()
            if holders.keys() <= known:
                return state

    def _of_training(self) -> tuple[State, dict[str, Any]]:
        trainer, module = self.trainer, self.trainer.lightning_module
        state, kept = self.state.capture_for_newcomer()
        for name, entry in state.items():
            if entry.rule in (entries.KEPT_TENSOR, entries.COMMON_NUMBER) and not self.ownership.is_set_aside(name):
                state[name] = entry._replace(rule=entries.PLACE)
        totals = {f"logged {name}": total for name, _, total in results.logged_calls(trainer)}
        for name, metric in (kept.metrics | totals).items():
            state[f"counted by {name}"] = Entry(
                results.counted_by(metric), partial(self._count, metric), entries.METRIC
            )
        for name, parameter in self.state.parameters().items():
            state[f"{name}.requires_grad"] = Entry(parameter.requires_grad, parameter.requires_grad_, entries.PLACE)
            # A script that steps its optimizers itself may be in the middle of accumulating.
            if not module.automatic_optimization:
                state[f"{name}.grad"] = Entry(
                    slices.to_plain(parameter.grad), partial(_put_gradient, parameter), entries.PLACE
                )
        for name, layer in module.named_modules(prefix="module"):
            state[f"mode of {name}"] = Entry([layer.training], partial(_put_mode, layer), entries.INCIDENTAL)
        for name, files, put in progress.saved_files(trainer):
            state[name] = Entry(files, partial(_put_copy, put, self._placed), entries.PLACE)
        for index, (seconds, put) in enumerate(progress.timers(trainer)):
            state[f"timer {index}"] = Entry([seconds], lambda voted, put=put: put(*voted[:1]), entries.CLOCK)  # type: ignore[misc]
        for each in callbacks_of(trainer):
            if isinstance(each, CarriesResults):
                state[f"results of {each.state_key}"] = Entry(
                    each._export_results(), each._import_results, entries.METRIC
                )
        return state, kept.holders

    def _of_loaders(self) -> State:
        """The training loaders are started over, so their generators go back to where the epoch found them."""
        state = self.state.loaders()
        for path, (at_start, put) in self.generators.at_start_of_pass().items():
            state[f"{path} at the epoch's start"] = Entry(at_start, put, entries.PLACE)
        for index, loader in self.sharding.stateful_loaders().items():
            state[f"state of training loader {index}"] = Entry(
                loader.state_dict(), loader.load_state_dict, entries.METRIC
            )
        return state

    def _of_protocol(self) -> State:
        return {
            "the keys": Entry(self.keys.export(), self.keys.adopt, entries.PLACE),
            "the synced values": Entry(self.synced.export(), self.synced.adopt, entries.PLACE),
            "the last audit": Entry(self.auditor.export(), self.auditor.adopt, entries.PLACE),
            "each rank's own": Entry(self.ownership.export(), self.ownership.adopt, entries.METRIC),
            "the alibis": Entry(self.alibis.export(), self.alibis.adopt, entries.METRIC),
        }

    def _count(self, metric: Metric, voted: dict[str, Any]) -> None:
        results.restore_counted(metric, self._placed(voted))

    def _placed(self, voted: Any) -> Any:
        """With each tensor on the CPU or on this rank's device, as on its replicas."""
        return apply_to_collection(voted, Tensor, entries.placed, self.trainer.strategy.root_device)


def _ignore(voted: Any) -> None:
    """For an entry that is read by its name."""


def _put_copy(put: Callable[[Any], None], place: Callable[[Any], Any], voted: Any) -> None:
    put(place(voted))


def _put_gradient(parameter: Tensor, voted: Any) -> None:
    gradient = slices.from_plain(voted, parameter)
    parameter.grad = None if gradient is None else gradient.to(parameter.device, copy=True)


def _put_mode(layer: Any, voted: list[bool]) -> None:
    layer.training = voted[0]
