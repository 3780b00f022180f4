"""Random generators that a user's objects hold for themselves."""

import random
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from types import FunctionType, MethodType
from typing import Any
from zlib import crc32

import numpy as np
import torch
from torch.nn import Module

from lightning_draco.holdings import LIGHTNING, MAX_DEPTH, Part, is_a, is_machinery, package_of, parts_of

Generator = random.Random | np.random.RandomState | np.random.Generator | torch.Generator

_LIBRARIES = sys.stdlib_module_names | LIGHTNING | {"torch", "numpy"}
_LEAVES = (str, bytes, int, float, type(None), np.ndarray, np.generic, torch.Tensor)
# A long list is one of samples or of files. It is searched to its end only if its start holds a generator.
_FIRST_ITEMS = 256
_MAX_OBJECTS = 200_000


def find_generators(
    root: object, name: str = "", *, skip: Callable[[object], bool] = lambda _: False
) -> dict[str, Generator]:
    """The generators that ``root`` holds or that its functions use, by their paths, apart from the global ones.

    Objects for which ``skip`` is true aren't searched.
    """
    found: dict[str, Generator] = {}
    shared = (vars(random)["_inst"], vars(np.random.mtrand)["_rand"], torch.default_generator)
    # The objects are kept, since a new one could get the `id` of one that is gone.
    seen = {id(each): each for each in (*shared, *torch.cuda.default_generators)}

    def search(value: object, path: str, depth: int) -> None:
        if is_a(value, _LEAVES) or id(value) in seen or depth > MAX_DEPTH or len(seen) > _MAX_OBJECTS:
            return
        seen[id(value)] = value
        if is_a(value, Generator):
            if not is_a(value, random.SystemRandom):
                found[path] = value  # type: ignore[assignment]
        elif not skip(value):
            parts, before = _parts(value, value is root), len(found)
            for part in islice(parts, _FIRST_ITEMS):
                search(part.value, path + part.label, depth + 1)
            for part in parts if len(found) > before or not is_a(value, (dict, list, tuple)) else ():
                search(part.value, path + part.label, depth + 1)

    search(root, name, 0)
    return found


def _parts(value: Any, is_root: bool) -> Iterator[Part]:
    if is_a(value, partial):
        yield from (Part(f".{name}", getattr(value, name)) for name in ("func", "args", "keywords"))
    elif is_a(value, MethodType):
        yield Part(".__self__", value.__self__)
    elif is_a(value, FunctionType):
        yield from _used_by(value) if package_of(value) not in _LIBRARIES else ()
    elif is_root or not is_machinery(type(value)):
        yield from parts_of(value)
        if is_a(value, Module):
            yield from (Part(f".{name}", child) for name, child in value.named_children())
        for base in (base for base in type(value).__mro__ if package_of(base) not in _LIBRARIES):
            yield from (Part(f".{name}", member) for name, member in list(vars(base).items()))


def _used_by(function: FunctionType) -> Iterator[Part]:
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            yield Part(f".{name}", cell.cell_contents)
    yield from (Part(f".{name}", function.__globals__.get(name)) for name in code.co_names)
    yield Part(".__defaults__", function.__defaults__)


def get_state(generator: Generator) -> Any:
    """A generator's state, as plain values."""
    if isinstance(generator, random.Random):
        version, words, spare = generator.getstate()
        return version, np.array(words, dtype=np.int64), spare
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.bit_generator.state if isinstance(generator, np.random.Generator) else generator.get_state()


def set_state(generator: Generator, state: Any) -> None:
    """Put back what `get_state` returned."""
    if isinstance(generator, random.Random):
        generator.setstate((state[0], tuple(state[1].tolist()), state[2]))
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    else:
        generator.set_state(state)


def seed_each(generators: Mapping[str, Generator], seed: int) -> None:
    """Start each generator on a stream of its own."""
    for path, generator in generators.items():
        own = (seed + (crc32(path.encode(errors="replace")) + 1) * 0x9E3779B97F4A7C15) % (1 << 63)
        if isinstance(generator, random.Random):
            generator.seed(own)
        elif isinstance(generator, torch.Generator):
            generator.manual_seed(own)
        elif isinstance(generator, np.random.RandomState):
            generator.seed(own % (1 << 32))
        else:
            generator.bit_generator.state = type(generator.bit_generator)(own).state
