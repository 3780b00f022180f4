"""One set of public classes for ``pytorch_lightning`` and ``lightning.pytorch``, whose classes are unrelated."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pytorch_lightning

from lightning_draco.compat import versions


def _installed() -> list[ModuleType]:
    try:
        return [pytorch_lightning, import_module("lightning.pytorch")]
    except Exception:
        # It is missing, another project of that name, or too old to load here. In any case, no Trainer comes from it.
        return [pytorch_lightning]


NAMESPACES = _installed()

if TYPE_CHECKING:
    from pytorch_lightning import Callback as Callback
    from pytorch_lightning import LightningDataModule as DataModule
    from pytorch_lightning.strategies import DDPStrategy as StrategyBase
else:
    Callback = type("Callback", tuple(namespace.Callback for namespace in NAMESPACES), {})
    DataModule = type("DataModule", tuple(namespace.LightningDataModule for namespace in NAMESPACES), {})
    # No class can inherit from both `DDPStrategy` classes, so an instance gets its base when a Trainer takes it.
    StrategyBase = object

__all__ = ["NAMESPACES", "Callback", "DataModule", "StrategyBase", "bind", "lookup", "register", "unpickle_strategy"]


def namespace_of(instance: object) -> str:
    """The name of the namespace that a Trainer or an accelerator belongs to."""
    for namespace in NAMESPACES:
        if isinstance(instance, namespace.Trainer | namespace.accelerators.Accelerator):
            return namespace.__name__
    raise TypeError(f"`{type(instance).__name__}` belongs to neither `pytorch_lightning` nor `lightning.pytorch`.")


def lightning_version(trainer: object) -> str:
    """The package that a Trainer comes from, and its version. The other namespace's may differ."""
    return versions.describe(import_module(namespace_of(trainer)))


def lookup(trainer: object, path: str) -> Any:
    """Find ``"module:name"`` in the Trainer's namespace."""
    return _lookup(namespace_of(trainer), path)


@cache
def _lookup(namespace: str, path: str) -> Any:
    module, name = path.split(":")
    return getattr(import_module(f"{namespace}.{module}"), name)


def register(strategy: type, names: dict[str, dict[str, Any]]) -> None:
    """Make every Trainer accept instances of ``strategy``, and know it by each of ``names`` with those arguments."""
    for namespace in NAMESPACES:
        namespace.strategies.DDPStrategy.register(strategy)
        for name, arguments in names.items():
            namespace.strategies.StrategyRegistry.register(name, strategy, override=True, **arguments)


@cache
def _bound_class(public: type, namespace: str) -> type:
    attributes = {"__module__": public.__module__, "__doc__": public.__doc__, "_binding": (public, namespace)}
    return type(public.__name__, (public, _lookup(namespace, "strategies:DDPStrategy")), attributes)


def bind(strategy: object, accelerator: object, **arguments: Any) -> None:
    """Turn ``strategy`` into a ``DDPStrategy`` of the accelerator's namespace, built with ``arguments``."""
    namespace = namespace_of(accelerator)
    versions.check_version(import_module(namespace))
    public: type = type(strategy)
    strategy.__class__ = _bound_class(public, namespace)
    _lookup(namespace, "strategies:DDPStrategy").__init__(strategy, **arguments)


def unpickle_strategy(public: type, namespace: str) -> object:
    """An empty strategy of a bound class, which pickle can't find by name."""
    return object.__new__(_bound_class(public, namespace))
