"""Looks inside users' objects without running any of their code."""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, MemberDescriptorType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from torch.nn import Module
from torch.utils.data import DataLoader, Dataset, Sampler

LIGHTNING = frozenset({"pytorch_lightning", "lightning", "lightning_fabric", "lightning_draco"})
MAX_DEPTH = 24

MODULE_MACHINERY = frozenset(vars(Module()))


class Part(NamedTuple):
    """Something that an object holds.

    Attributes:
        label: How Python code would reach it from that object, such as ``.weight`` or ``[0]``.
        put: Replaces it, where that can be done.
    """

    label: str
    value: Any
    put: Callable[[Any], None] | None = None


def is_a(value: object, kinds: Any) -> bool:
    """``isinstance`` would ask a proxy for its ``__class__``."""
    return issubclass(type(value), kinds)


def package_of(kind: object) -> str:
    """The top-level package in which a class or a function was defined."""
    return str(getattr(kind, "__module__", "")).partition(".")[0]


def is_machinery(kind: type) -> bool:
    """Whether its objects belong to the process, as a file, a thread, a Trainer or a logger does."""
    if kind is SimpleNamespace or issubclass(
        kind, dict | list | tuple | deque | Module | Dataset | Sampler | DataLoader
    ):
        return False
    if issubclass(kind, type | ModuleType | FunctionType) or package_of(kind) in sys.stdlib_module_names:
        return True
    is_distributed = str(kind.__module__).startswith("torch.distributed.")
    return is_distributed or any(package_of(base) in LIGHTNING for base in kind.__mro__)


def parts_of(value: Any) -> Iterator[Part]:
    """A container's items, or another object's attributes. Of a module, only those that torch doesn't register."""
    if is_a(value, dict):
        for place, (key, item) in enumerate(list(dict.items(value))):
            # Any other key, such as a parameter, has a text that differs between processes.
            label = f"[{key!r}]" if type(key) in (str, int) else f"[key {place}]"
            yield Part(label, item, partial(dict.__setitem__, value, key))
    elif is_a(value, list | deque | tuple):
        for place, item in enumerate(items_of(value)):
            yield Part(f"[{place}]", item, None if is_a(value, tuple) else partial(value.__setitem__, place))
    else:
        attributes = attributes_of(value) or {}
        hidden = MODULE_MACHINERY if is_a(value, Module) else ()
        for name, item in list(attributes.items()):
            if name not in hidden:
                yield Part(f".{name}", item, partial(attributes.__setitem__, name))
        for slot in slots_of(type(value)):
            with suppress(AttributeError):
                yield Part(f".{slot.__name__}", slot.__get__(value), partial(slot.__set__, value))


def items_of(container: Any) -> list[Any]:
    """A container's values, taken in one step, since a thread of the user's may be adding to it."""
    if is_a(container, dict):
        return list(dict.values(container))
    kind: Any = next(kind for kind in (list, deque, tuple) if is_a(container, kind))
    return list(kind.__iter__(container))


def attributes_of(value: object) -> dict[str, Any] | None:
    """An object's ``__dict__``, if it has one."""
    with suppress(AttributeError):
        return found if isinstance(found := object.__getattribute__(value, "__dict__"), dict) else None
    return None


def slots_of(kind: type) -> list[MemberDescriptorType]:
    """The attributes that a class and its bases declare in ``__slots__``."""
    declaring = (base for base in kind.__mro__ if "__slots__" in vars(base))
    return [slot for base in declaring for slot in vars(base).values() if isinstance(slot, MemberDescriptorType)]
