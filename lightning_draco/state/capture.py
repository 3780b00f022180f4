"""Reads all of a rank's training state as named entries, over which another rank's can be written."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_draco.compat.decisions import steering_callbacks
from lightning_draco.compat.dtensors import is_sliced, local
from lightning_draco.compat.fsdp import Fsdp
from lightning_draco.compat.internals import callbacks_of, datamodule_of
from lightning_draco.compat.launcher import CarriesResults
from lightning_draco.compat.namespaces import lookup
from lightning_draco.data.generators import Generator, get_state, set_state
from lightning_draco.data.private import PrivateGenerators
from lightning_draco.errors import DracoError
from lightning_draco.holdings import LIGHTNING, Part, package_of, parts_of
from lightning_draco.protocol import codec
from lightning_draco.state import entries
from lightning_draco.state.entries import Entry, Rule, State, merge, overwrite
from lightning_draco.state.kept import (
    DECLARED,
    LIGHTNINGS,
    SUBCLASSED,
    UNDECLARED,
    KeptState,
    layer_fixtures,
    rules_for,
)
from lightning_draco.state.optimizers import optimizer_entries
from lightning_draco.state.totals import all_totals, running_totals

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


class TrainingState:
    """The one list of what steers training. Capturing copies no tensor, and runs no hook of the user's."""

    def __init__(self, trainer: "Trainer", generators: PrivateGenerators, fsdp: Fsdp, rank: int) -> None:
        self._fsdp = fsdp
        self._rank = rank
        self._trainer = trainer
        self._generators = generators
        self._metrics: dict[str, Metric] = {}

    @property
    def is_sharded(self) -> bool:
        """Whether FSDP2 holds any of the model."""
        return bool(self._fsdp)

    def parameters(self) -> dict[str, Tensor]:
        """The module's parameters, and any others that an optimizer trains, such as a callback's."""
        named: dict[str, Tensor] = dict(self._trainer.lightning_module.named_parameters())
        if sliced := self._fsdp.gathered():
            named = {name: sliced.get(parameter, parameter) for name, parameter in named.items()}
        groups = (group for optimizer in self._trainer.optimizers for group in optimizer.param_groups)
        others = {id(parameter): parameter for group in groups for parameter in group["params"]}
        for parameter in named.values():
            others.pop(id(parameter), None)
        return named | {f"<optimized {index}>": parameter for index, parameter in enumerate(others.values())}

    def trainable(self) -> dict[str, Tensor]:
        """Those that get gradients now. A callback may freeze or unfreeze some at any time."""
        return {name: parameter for name, parameter in self.parameters().items() if parameter.requires_grad}

    def buffers(self) -> dict[str, Tensor]:
        """The module's buffers."""
        return dict(self._trainer.lightning_module.named_buffers())

    def generators(self) -> list[Generator]:
        """The module's own generators, however deep they lie."""
        return list(self._generators.of_module.values())

    def capture(self) -> State:
        """Everything."""
        model = self.model()
        kept = self._kept(model)
        self._metrics = kept.metrics
        of_module = _generator_entries(self._generators.of_module, entries.KEPT_NUMBER)
        return (
            model
            | self.buffer_entries(entries.BUFFER)
            | kept.entries
            | all_totals(self._trainer, self._metrics)
            | of_module
            | self.loaders()
        )

    def capture_for_newcomer(self) -> tuple[State, KeptState]:
        """All but totals and loaders, with what no audit compares, and where the objects keep theirs."""
        model = self.model()
        kept = self._kept(model, is_whole=True)
        if (datamodule := datamodule_of(self._trainer)) is not None:
            kept.add("datamodule", datamodule, rules_for(datamodule))
        of_module = _generator_entries(self._generators.of_module, entries.KEPT_NUMBER)
        layers = layer_fixtures("module", self._trainer.lightning_module)
        return layers | model | self.buffer_entries(entries.BUFFER) | kept.entries | of_module, kept

    def model(self) -> State:
        """The weights, and the optimizers', schedulers' and loss scaler's state: alike on all shards, or in slices."""
        trainer, parameters, device = self._trainer, self.parameters(), self._trainer.strategy.root_device
        names = {id(parameter): name for name, parameter in parameters.items()}
        shapes = {name: tuple(parameter.shape) for name, parameter in parameters.items()}
        state = {"the list of parameters": Entry(shapes, partial(self._require_same, shapes), entries.MODEL)}
        for name, parameter in parameters.items():
            own = local(parameter)
            state[name] = Entry(own, partial(self._put_parameter, own), entries.MODEL, is_sliced(parameter))
        is_fitting = trainer.state.fn == "fit"
        for index, optimizer in enumerate(trainer.optimizers if is_fitting else ()):
            state |= optimizer_entries(f"optimizer {index}", optimizer, names, device)
        holders: dict[str, Any] = {"precision plugin": trainer.precision_plugin}
        for index, config in enumerate(trainer.lr_scheduler_configs if is_fitting else ()):
            holders[f"scheduler {index}"] = config.scheduler
        for name, holder in holders.items():
            live = holder.state_dict()
            state[name] = Entry(live, partial(_load, holder.load_state_dict, live, device), entries.MODEL)
        return state

    def of_step(self, *, buffers: bool) -> tuple[State, dict[str, Part]]:
        """What a step may read or change in the module, apart from weights, and where the values lie."""
        modules, parameters = dict(self._trainer.lightning_module.named_modules(prefix="module")), self.parameters()
        covered = (*modules.values(), *parameters.values(), *self.buffers().values(), *self.generators())
        optimizers = (each for optimizer in self._trainer.optimizers for each in (optimizer, optimizer.state))
        kept = KeptState((*covered, *optimizers), self._trainer.strategy.root_device, parameters.values())
        for path, module in modules.items():
            kept.add(path, module, UNDECLARED if package_of(type(module)) == "torch" else DECLARED)
        parts = {name: part for name, part in kept.parts.items() if name in kept.entries}
        state = {name: entry for name, entry in kept.entries.items() if name in parts}
        texts = {f"module{part.label}": part for part in parts_of(modules["module"]) if type(part.value) is str}
        totals = {
            f"{path}.{key}": Part(key, value, partial(setattr, metric, key))
            for path, metric in kept.metrics.items()
            for key, value in metric.metric_state.items()
            if isinstance(value, Tensor)
        }
        settings = {"the layers' settings": Part("", _settings_of(modules), partial(_put_settings, modules))}
        for name, part in (texts | totals | settings).items():
            parts[name], state[name] = part, Entry(part.value, partial(kept.put, part), entries.INCIDENTAL)
        state |= _generator_entries(self._generators.of_module, entries.KEPT_NUMBER)
        for name, value in self.buffers().items() if buffers else ():
            parts[name] = Part(name, value, partial(setattr, *self._owner_of(name)))
        return state | (self.buffer_entries(entries.BUFFER) if buffers else {}), parts

    def running_totals(self) -> State:
        """What a batch changes with no gradient to show for it: voted totals, outputs and the data's generators."""
        return running_totals(self._trainer, self._metrics) | _generator_entries(
            self._generators.in_use, entries.COMMON_NUMBER
        )

    def buffer_entries(self, rule: Rule) -> State:
        """The buffers alone."""
        return {name: Entry(value, partial(self._put_buffer, name), rule) for name, value in self.buffers().items()}

    def loaders(self) -> State:
        """The generators of the datasets."""
        return _generator_entries(self._generators.of_loaders, entries.COMMON_NUMBER)

    def unreadable(self) -> dict[str, type]:
        """The state that can't be compared: each object's type, by its path."""
        state = self.capture()
        found = self._kept(self.model()).unreadable
        for name, entry in state.items():
            for tensor in filter(_is_unreadable_tensor, _opaque(entry.value)):
                found[name] = type(tensor)
        return found

    def restore_parameters(self, live: Mapping[str, Tensor], voted: Mapping[str, Tensor]) -> None:
        """Copy ``voted`` into the ``live`` parameters."""
        self._require_same(live.keys(), voted.keys())
        for name, parameter in live.items():
            self._put_parameter(parameter, voted[name])

    def restore_buffers(self, voted: Mapping[str, Tensor]) -> None:
        """Take on another rank's buffers, whatever shapes they have there."""
        for name, value in voted.items():
            self._put_buffer(name, value)

    def _put_parameter(self, parameter: Tensor, voted: Tensor) -> None:
        self._require_same(parameter.shape, voted.shape)
        overwrite(parameter, voted)

    def _require_same(self, own: object, voted: object) -> None:
        if own != voted:
            raise DracoError(
                f"Rank {self._rank} has other parameters than its peers. Build the same model on all ranks."
            )

    def _owner_of(self, buffer: str) -> tuple[torch.nn.Module, str]:
        path, _, attribute = buffer.rpartition(".")
        return self._trainer.lightning_module.get_submodule(path), attribute

    def _put_buffer(self, name: str, voted: Tensor) -> None:
        owner, attribute = self._owner_of(name)
        live = getattr(owner, attribute, None)
        if (merged := merge(live, voted, self._trainer.strategy.root_device)) is not live:
            setattr(owner, attribute, merged)

    def _kept(self, model: State, *, is_whole: bool = False) -> KeptState:
        trainer, modules = self._trainer, dict(self._trainer.lightning_module.named_modules(prefix="module"))
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        optimizers = [each for optimizer in trainer.optimizers for each in (optimizer, optimizer.state)]
        groups = [
            each for optimizer in trainer.optimizers for each in (optimizer.param_groups, *optimizer.param_groups)
        ]
        tensors = (*self.parameters().values(), *self.buffers().values(), *self.generators())
        covered = (*modules.values(), *schedulers, *optimizers, *groups, *tensors, *self._fsdp.gathered())
        kept = KeptState(covered, trainer.strategy.root_device, self.parameters().values(), is_whole=is_whole)
        for path, module in modules.items():
            kept.add(path, module, rules_for(module))
        steering, own = steering_callbacks(trainer), (CarriesResults, lookup(trainer, "callbacks:Checkpoint"))
        # Rank 0 may have callbacks that the others lack, so each is numbered among those of its class.
        counts: dict[str, int] = {}
        for callback in callbacks_of(trainer):
            kind = type(callback).__name__
            counts[kind] = counts.get(kind, 0) + 1
            path = kind if counts[kind] == 1 else f"{kind} {counts[kind]}"
            is_lightnings = package_of(type(callback)) in LIGHTNING
            if callback.state_key in steering:
                kept.add(path, callback, LIGHTNINGS if is_lightnings else SUBCLASSED)
            elif not isinstance(callback, own) and not is_lightnings:
                kept.add(path, callback, rules_for(callback))
        for index, optimizer in enumerate(trainer.optimizers):
            if package_of(type(optimizer)) != "torch":
                kept.add(f"optimizer {index}", optimizer, DECLARED)
        for name, entry in model.items():
            for index, value in enumerate(() if isinstance(entry.value, Tensor) else _opaque(entry.value)):
                kept.add_object(f"{name}, object {index}", value)
        return kept


def _settings_of(modules: Mapping[str, torch.nn.Module]) -> dict[str, dict[str, Any]]:
    """Each layer's mode, and the numbers of torch's own, such as a rate of dropout. One entry holds them all."""
    return {
        path: {
            name: value
            for name, value in vars(module).items()
            if name == "training" or (type(value) in (bool, int, float) and package_of(type(module)) == "torch")
        }
        for path, module in modules.items()
    }


def _put_settings(modules: Mapping[str, torch.nn.Module], settings: Mapping[str, Mapping[str, Any]]) -> None:
    for path, own in _settings_of(modules).items():
        vars(modules[path]).update((name, settings[path][name]) for name in own)


def _generator_entries(generators: Mapping[str, Generator], rule: Rule) -> State:
    return {path: Entry(get_state(each), partial(set_state, each), rule) for path, each in generators.items()}


def _load(load: Callable[[Any], object], live: Any, device: torch.device, voted: Any) -> None:
    load(merge(live, voted, device))


def _opaque(value: Any) -> list[Any]:
    opaque: list[Any] = []
    codec.encode(value, opaque)
    return opaque


def _is_unreadable_tensor(value: object) -> bool:
    return isinstance(value, Tensor) and not codec.inner_tensors(value)
