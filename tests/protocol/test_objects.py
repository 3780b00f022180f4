"""Objects travel as plain values, and a liar's plain values become data or an error."""

import importlib.util
import random
import sys
from argparse import Namespace
from collections import Counter, OrderedDict, deque
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum, Flag
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from uuid import UUID

import numpy as np
import pytest
import torch
from lightning_fabric.utilities import AttributeDict

from lightning_draco.errors import DracoError
from lightning_draco.protocol import codec
from lightning_draco.protocol.objects import from_plain, to_plain

MARK = to_plain(1j)[0]
CALLS = []


class Stage(Enum):
    WARM = 1


class Access(Flag):
    READ = 1
    WRITE = 2


class Pair(NamedTuple):
    first: object
    second: object


class Hashed(Pair):
    def __hash__(self):
        CALLS.append("hash")
        return 0


@dataclass
class Config:
    rate: object
    tags: list = field(default_factory=list)

    @dataclass(frozen=True, slots=True)
    class Inner:
        size: object

    def describe(self):
        return "a config"


@dataclass
class Watched:
    size: int

    def __post_init__(self):
        self.double = 2 * self.size

    def __setattr__(self, name, value):
        CALLS.append(name)
        super().__setattr__(name, value)

    def __hash__(self):
        CALLS.append("hash")
        return 0


@dataclass
class Cleaner:
    path: str

    def __del__(self):
        CALLS.append("del")


@dataclass
class Command:
    def __call__(self):
        CALLS.append("call")


class Registry(dict):
    def __init__(self):
        CALLS.append("init")


def send(value):
    return from_plain(codec.decode(codec.encode(to_plain(value)).data))


def numbers_in(plain):
    if type(plain) in (dict, OrderedDict, list, tuple):
        return [each for item in (plain.values() if isinstance(plain, dict) else plain) for each in numbers_in(item)]
    return [plain] if type(plain) in (int, float, torch.Tensor) else []


def instance(name, contents):
    return MARK, "instance", name if ":" in name else f"{__name__}:{name}", contents


TEXTS = [
    datetime(2026, 10, 25, 2, 30, 0, 7, fold=1),
    datetime(2026, 1, 2, tzinfo=timezone(timedelta(hours=-3))),
    date(2026, 1, 2),
    time(1, 2, 3),
    timedelta(days=-1, microseconds=5),
    UUID(int=5),
    bytearray(b"ab"),
    torch.bfloat16,
    torch.device("cuda", 1),
    Stage.WARM,
    deque(["a"], maxlen=3),
    Namespace(name="a"),
    {Stage.WARM: {date(2026, 1, 2)}, Pair("a", frozenset("b")): None},
    (MARK, "date", "2026-01-02"),
    (MARK,),
    Pair(MARK, "tuple"),
    frozenset([MARK]),
]
NUMBERS = [
    Decimal("1.50"),
    Fraction(1, 3),
    2j,
    range(1, 9, 2),
    frozenset([1]),
    deque([1.5]),
    SimpleNamespace(inner=Namespace(rate=0.1)),
    Pair(1, Pair("a", None)),
    Config(Config.Inner(3), [Stage.WARM]),
    AttributeDict(rate=0.1),
    OrderedDict(rate=Fraction(1, 2)),
]


@pytest.mark.parametrize("value", TEXTS + NUMBERS, ids=lambda value: type(value).__name__)
def test_an_object_comes_back_and_shows_only_its_own_numbers(value):
    back = send(value)
    assert (back, type(back), repr(back)) == (value, type(value), repr(value))
    assert bool(numbers_in(to_plain(value))) == any(value is each for each in NUMBERS)


def test_a_zero_is_still_a_placeholder():
    assert not any(numbers_in(to_plain([Fraction(0), Decimal("0.00"), range(0), 0j, Config(0)])))


def test_a_tensor_in_an_object_stays_one():
    assert numbers_in(to_plain(Config(tensor := torch.ones(2))))[0] is tensor
    assert torch.equal(send(Config(torch.ones(2))).rate, torch.ones(2))


def test_a_plain_value_is_left_alone():
    value = [{"a": (1, {2.0})}, Counter("aa"), OrderedDict(b=b""), torch.Size([2]), Path("a"), (np.ones(2), None), ()]
    assert to_plain(value) is value
    assert from_plain(value) is value


def test_no_code_of_the_class_runs():
    value = Watched(2)
    CALLS.clear()
    assert vars(send(value)) == {"size": 2, "double": 4}
    assert CALLS == []


def local():
    @dataclass
    class Local:
        pass

    return Local()


@pytest.mark.parametrize(
    "make",
    [
        *(object, local, Registry, lambda: print, lambda: Config, lambda: Cleaner("a"), lambda: Hashed(1, 2)),
        *(lambda: Access.READ | Access.WRITE, lambda: Decimal("sNaN"), lambda: torch.nn.Linear(1, 1)),
        *(lambda: {Config.Inner(1): 2}, lambda: {Config.Inner(1)}, lambda: frozenset([Config.Inner(1)])),
    ],
)
def test_anything_else_gets_the_error_of_the_codec(make):
    plain = to_plain(Config(make()))
    with pytest.raises(TypeError, match="can't be sent to other ranks"):
        codec.encode(plain)


def test_a_cycle_is_left_to_the_codec():
    cycle = []
    cycle += [cycle, cycle]
    with pytest.raises(ValueError, match="nested more than"):
        codec.encode(to_plain(cycle))


@pytest.mark.parametrize(
    "plain",
    [
        (MARK,),
        (MARK, ["date"]),
        (MARK, "eval", "1"),
        (MARK, "date", "soon"),
        (MARK, "bytearray", 1 << 60),
        (MARK, "Fraction", "1e999999999"),
        (MARK, "Fraction", 1, "0"),
        (MARK, "Decimal", "5", 0.0),
        (MARK, "Decimal", "five", 0.0),
        (MARK, "timedelta", "9" * 99),
        (MARK, "dtype", "torch.load"),
        (MARK, "device", "nowhere"),
        (MARK, "frozenset", instance("Watched", {"size": 1})),
        {(MARK, "bytearray", b""): 1},
        {(MARK, "Decimal", "sNaN", 0.0)},
        instance("os:system", ("true",)),
        instance("pathlib:Path", {}),
        instance("builtins:type", ("a", (), {})),
        instance("nowhere:__class__", {}),
        instance("Cleaner", {"path": "a"}),
        instance("types:SimpleNamespace", {"item": instance("Command", {})}),
        instance("Registry", {}),
        instance("Hashed", (1, 2)),
        instance("Pair", (1,)),
        instance("Pair", {}),
        instance("Stage", "__class__"),
        instance("Config", {}),
        instance("Config", {"rate": 1, "tags": [], "describe": 1}),
        instance("Config.Inner", {"size": 1, "more": 1}),
        instance("argparse:Namespace", {"__deepcopy__": 1}),
        instance("argparse:Namespace", {1: 1}),
    ],
)
def test_a_hostile_value_is_refused(plain):
    CALLS.clear()
    with pytest.raises(DracoError, match="can't be rebuilt"):
        from_plain([plain])
    assert CALLS == []


def test_no_module_is_imported_or_woken(tmp_path, monkeypatch):
    (tmp_path / "sleeper.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(DracoError, match="import it on every rank"):
        from_plain(instance("sleeper:Thing", {}))
    spec = importlib.util.find_spec("sleeper")
    spec.loader = importlib.util.LazyLoader(spec.loader)
    monkeypatch.setitem(sys.modules, "sleeper", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    with pytest.raises(DracoError, match="import it on every rank"):
        from_plain(instance("sleeper:Thing", {}))


def test_mixed_up_parts_raise_nothing_else():
    marked = [plain for plain in map(to_plain, TEXTS + NUMBERS) if type(plain) is tuple]
    parts = [*marked, *(part for plain in marked for part in plain), torch.ones(2), np.ones(2), None, -1, 1 << 99]
    draw = random.Random(0)
    for _ in range(3000):
        plain = list(draw.choice(marked))
        plain[draw.randrange(len(plain))] = draw.choice(parts)
        with suppress(DracoError):
            from_plain(tuple(plain))
