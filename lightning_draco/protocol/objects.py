"""Common objects as values that the codec takes, and back, with no import, no pickle and no call of a constructor.

An object becomes a tuple of a mark, the name of its form, and its parts. Its numbers and tensors stay such, and all
else is text, because a broadcast checks only values that hold numbers.
"""

import dataclasses
import sys
from argparse import Namespace
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from inspect import getattr_static
from operator import is_
from types import SimpleNamespace
from typing import Any, NamedTuple
from uuid import UUID

import torch

from lightning_draco.errors import DracoError
from lightning_draco.holdings import attributes_of, is_a, slots_of
from lightning_draco.protocol.codec import MAX_DEPTH

_MARK = "\0object"
_MICROSECOND = timedelta(microseconds=1)
_DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if is_a(dtype, torch.dtype)}
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError)


class _Form(NamedTuple):
    """How the objects of one exact type travel. ``join`` is given only parts of the listed types."""

    types: tuple[type, ...]
    split: Callable[[Any], tuple[Any, ...]]
    join: Callable[..., Any]


def _join_decimal(text: str, number: float) -> Decimal:
    if repr(float(value := Decimal(text))) != repr(number):
        raise ValueError("a decimal's text and number differ")
    return value


def _clock_form(kind: type[datetime] | type[time]) -> _Form:
    # A time zone travels as its offset: loading one by name reads a file.
    return _Form(
        (str, str),
        lambda value: (value.isoformat(), str(value.fold)),
        lambda text, fold: kind.fromisoformat(text).replace(fold=int(fold)),
    )


# A step or a denominator of 1 is text, so that an empty range or a zero still counts as a placeholder.
_FORMS: dict[type, _Form] = {
    datetime: _clock_form(datetime),
    time: _clock_form(time),
    date: _Form((str,), lambda value: (value.isoformat(),), date.fromisoformat),
    timedelta: _Form((str,), lambda value: (str(value // _MICROSECOND),), lambda text: int(text) * _MICROSECOND),
    UUID: _Form((str,), lambda value: (str(value),), UUID),
    Decimal: _Form((str, float), lambda value: (str(value), float(value)), _join_decimal),
    Fraction: _Form((int, str), lambda f: (f.numerator, hex(f.denominator)), lambda n, d: Fraction(n, int(d, 16))),
    complex: _Form((float, float), lambda value: (value.real, value.imag), complex),
    range: _Form((int, int, str), lambda r: (r.start, r.stop, str(r.step)), lambda a, b, step: range(a, b, int(step))),
    bytearray: _Form((bytes,), lambda value: (bytes(value),), bytearray),
    deque: _Form(
        (list, str),
        lambda value: (list(value), str(value.maxlen)),
        lambda items, limit: deque(items, None if limit == "None" else int(limit)),
    ),
    torch.dtype: _Form((str,), lambda value: (str(value),), _DTYPES.__getitem__),
    torch.device: _Form((str,), lambda value: (str(value),), torch.device),
}
_FORMS_BY_NAME = {kind.__name__: form for kind, form in _FORMS.items()}


def to_plain(value: Any) -> Any:
    """``value``, with the objects in it as plain values. What can't be sent is left for the codec to refuse."""
    try:
        return _flatten(value, 0)
    except (RecursionError, TypeError, ValueError):  # a cycle, a dataclass as a key, a signalling NaN
        return value


def from_plain(plain: Any) -> Any:
    """The value that `to_plain` was given. ``plain`` may be a liar's.

    Raises:
        DracoError: If it is malformed, or names a class that this rank hasn't loaded or can't safely rebuild.
    """
    try:
        return _rebuild(plain, 0)
    except _MALFORMED as error:
        raise DracoError(f"An object from another rank can't be rebuilt: {error!s:.300}") from error


def _is_marked(value: Any) -> bool:
    return type(value) is tuple and len(value) > 0 and type(value[0]) is str and value[0] == _MARK


def _convert_items(value: Any, convert: Callable[[Any, int], Any], depth: int) -> Any:
    """Convert what a plain container holds. If nothing changes, the result is ``value`` itself."""
    if depth > MAX_DEPTH:
        raise RecursionError(f"it is nested more than {MAX_DEPTH} deep")
    kind = type(value)
    if kind in (list, tuple, set):
        items = [convert(item, depth + 1) for item in value]
        return value if all(map(is_, items, value)) else kind(items)
    if kind in (dict, OrderedDict, Counter, defaultdict):
        keys, items = ([convert(each, depth + 1) for each in part] for part in (value, value.values()))
        if not all(map(is_, [*keys, *items], [*value, *value.values()])):
            mapping = dict(zip(keys, items, strict=True))
            return mapping if kind is defaultdict else type(value)(mapping)
    return value


def _flatten(value: Any, depth: int) -> Any:
    kind = type(value)
    if kind in (int, float, str, torch.Tensor):
        return value
    if _is_marked(value):
        form, parts = "tuple", value
    elif kind is frozenset:
        # A set's own order differs between processes.
        return (_MARK, "frozenset", *sorted(_convert_items(set(value), _flatten, depth), key=repr))
    elif kind in _FORMS:
        form, parts = kind.__name__, _FORMS[kind].split(value)
    elif (instance := _split_instance(value)) is not None:
        form, parts = "instance", instance
    else:
        return _convert_items(value, _flatten, depth)
    return (_MARK, form, *_convert_items(parts, _flatten, depth))


def _rebuild(plain: Any, depth: int) -> Any:
    if not _is_marked(plain):
        return _convert_items(plain, _rebuild, depth)
    name = plain[1] if len(plain) > 1 and type(plain[1]) is str else None
    if name == "frozenset":
        # Attributes travel as a dict, which no set takes. So a dataclass's `__hash__` never sees a liar's values.
        return frozenset(_convert_items(set(plain[2:]), _rebuild, depth))
    parts = _convert_items(plain[2:], _rebuild, depth)
    types = tuple(map(type, parts))
    if name == "tuple":
        return parts
    if name == "instance" and types in ((str, str), (str, tuple), (str, dict)):
        return _join_instance(*parts)
    if name in _FORMS_BY_NAME and types == _FORMS_BY_NAME[name].types:
        return _FORMS_BY_NAME[name].join(*parts)
    raise ValueError("it is malformed")


def _split_instance(value: Any) -> tuple[str, Any] | None:
    """The path of an object's class and its contents, if `_join_instance` makes the same of them."""
    kind = type(value)
    if kind.__module__ in ("builtins", "collections") or kind is torch.Size:
        return None
    attributes = dict(attributes_of(value) or {})
    for slot in slots_of(kind):
        with suppress(AttributeError):
            attributes[slot.__name__] = slot.__get__(value)
    contents: Any = attributes
    if is_a(value, Enum):
        contents = value.name
    elif is_a(value, tuple | dict):
        contents = None if attributes else tuple(value) if is_a(value, tuple) else dict(dict.items(value))
    path = f"{kind.__module__}:{kind.__qualname__}"
    try:
        return (path, contents) if type(_join_instance(path, contents)) is kind else None
    except _MALFORMED:
        return None


def _join_instance(path: str, contents: Any) -> Any:
    kind = _loaded_class(path)

    def inherits(base: type, *names: str) -> bool:
        return issubclass(kind, base) and all(getattr_static(kind, name) is vars(base)[name] for name in names)

    # A liar could put a callable object where the script expects a method.
    if any(name in vars(base) for base in kind.__mro__ for name in ("__del__", "__call__")):
        raise TypeError(f"`{path}` has a `__del__` or a `__call__`")
    if type(contents) is str and issubclass(kind, Enum):
        return getattr_static(kind, "_member_map_")[contents]
    if type(contents) is tuple and inherits(tuple, "__hash__", "__eq__"):
        if len(contents) == len(getattr_static(kind, "_fields")):
            return tuple.__new__(kind, contents)
    elif type(contents) is dict and inherits(dict, "__new__", "__init__"):
        dict.update(mapping := dict.__new__(kind), contents)
        return mapping
    elif type(contents) is dict:
        if getattr_static(kind, "__dataclass_fields__", None) is not None:
            return _with_attributes(object.__new__(kind), contents, dataclasses.fields(kind))
        if issubclass(kind, Namespace | SimpleNamespace):
            base: Any = SimpleNamespace if issubclass(kind, SimpleNamespace) else object
            return _with_attributes(base.__new__(kind), contents, ())
    raise TypeError(f"a `{path}` can't be made of what was sent")


def _with_attributes(value: Any, attributes: dict[Any, Any], fields: tuple[dataclasses.Field[Any], ...]) -> Any:
    """Fill an empty object, past its ``__setattr__`` and its properties."""
    kind, declared = type(value), {field.name for field in fields}
    slots = {slot.__name__: slot for slot in slots_of(kind)}
    if missing := [field.name for field in fields if field.init and field.name not in attributes]:
        raise ValueError(f"it lacks the fields {missing}")
    for name, item in attributes.items():
        is_new = type(name) is str and not name.startswith("__") and getattr_static(kind, name, kind) is kind
        if name in slots:
            slots[name].__set__(value, item)
        elif (is_new or name in declared) and (own := attributes_of(value)) is not None:
            own[name] = item
        else:
            raise ValueError(f"a `{kind.__qualname__}` can't be given one of its attributes")
    return value


def _loaded_class(path: str) -> Any:
    """Find a class without waking a lazy module."""
    module, _, qualified = path.partition(":")
    found: Any = sys.modules.get(module)
    for name in qualified.split("."):
        if not is_a(found := getattr_static(found, name, None), type):
            raise LookupError(f"this rank hasn't loaded a class `{path}`. Define or import it on every rank.")
    return found
