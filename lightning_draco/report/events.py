"""Reading and checking the lines of an events file."""

import codecs
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import fsspec

from lightning_draco.errors import DracoError

FAULT_VERSION = 2
EVENT_VERSION = 3
"""Only comings and goings have it. A reader of version 2 would take them for faults, and list healthy hosts."""

CAUSES = ("batch", "random state", "weights", "arithmetic")
"""What can differ first, in the order in which it goes into a step."""

REASONS = ("died", "silent", "late", "raised")
"""Why a rank was lost."""

COMINGS_AND_GOINGS = ("lost", "joined")
"""The kinds of event that tell who is present, and not who was wrong."""

_MAX_NOTES = 5
_OPENING = '{"version"'
# Quotes inside a JSON string are escaped, so this can't match in a host's name.
_NEXT_EVENT = re.compile(f"(?={re.escape(_OPENING)})")


def _number(text: str) -> int | float:
    # pandas writes 2 as 2.0 in a column that also has nulls.
    return int(value) if (value := float(text)).is_integer() and abs(value) < 2**53 else value


_DECODER = json.JSONDecoder(parse_float=_number)


def _is_whole(value: object) -> bool:
    return type(value) is int and abs(value) < 2**63


def _is_text(value: object) -> bool:
    return isinstance(value, str)


def _list_of(check: Callable[[object], bool]) -> Callable[[object], bool]:
    return lambda value: isinstance(value, list) and bool(value) and all(map(check, value))


_WHOLE = (_is_whole, "a whole number")
_TEXT = (_is_text, "text")
_RANKS = (_list_of(_is_whole), "a list of ranks")
_RANK_FIELDS = {"step": _WHOLE, "kind": _TEXT, "rank": _WHOLE, "host": _TEXT}
_LANE_FIELDS = {"step": _WHOLE, "lane": _WHOLE, "ranks": _RANKS, "hosts": (_list_of(_is_text), "a list of names")}
_EVIDENCE = {
    "group": _RANKS,
    "device": _WHOLE,
    "uuid": _TEXT,
    "job": _TEXT,
    "cause": (CAUSES.__contains__, "a known cause"),
    "reason": (REASONS.__contains__, "a known reason"),
    "tensor": _TEXT,
    "differing": _WHOLE,
    "size": _WHOLE,
    "max_difference": (lambda value: type(value) is float or _is_whole(value), "a number"),
    "tainted": (lambda value: _list_of(_is_whole)(value) and len(cast(list[int], value)) == 2, "two steps"),
    "checkpoint": _TEXT,
}


def read_events(path: str, note: Callable[[str], None]) -> Iterator[dict[str, Any]]:
    """Yield the events at a path or fsspec URL, and tell ``note`` of what had to be left out.

    Every event has ``is_spot_check``, and the keys of version 2's evidence, which are ``None`` where its line has none.

    Raises:
        DracoError: If the file can't be read, is no events file, or comes from a newer release.
    """
    lines = re.split(r"\r\n?|\n", _read_text(path))
    problems: list[str] = []
    found = False
    for number, line in enumerate(lines, start=1):
        for value in _values_in(line):
            event, problem = _check(value, number)
            if value is None and number == len(lines):
                problem = "is cut off, as when a job is killed while it writes, and was skipped"
            if problem is not None:
                problems.append(f"Line {number} {problem}.")
            if event is not None:
                found = True
                yield event
    # A job's very first line can be torn too.
    only_torn = len(lines) == 1 and _OPENING.startswith(lines[0][: len(_OPENING)]) and not lines[0].endswith("}")
    if problems and not found and not only_torn:
        raise DracoError(
            "None of its lines is a fault event. Give the file that `FaultMonitor` wrote, with one JSON object a "
            f"line. {problems[0] if lines[0].startswith('{') else ''}".strip()
        )
    for problem in problems[:_MAX_NOTES]:
        note(problem)
    if len(problems) > _MAX_NOTES:
        note(f"There are problems in {len(problems) - _MAX_NOTES} more lines.")


def _read_text(path: str) -> str:
    try:
        filesystem, name = fsspec.url_to_fs(path)
        if filesystem.isdir(name):
            raise DracoError("This is a folder. Give the events file, by default `draco-faults.jsonl` in it.")
        # fsspec seeks in a local file, which a pipe such as `<(grep ...)` doesn't allow.
        data: bytes = filesystem.cat_file(name) if "://" in path else Path(name).read_bytes()
    except DracoError:
        raise
    except FileNotFoundError:
        raise DracoError(
            "There is no such file. `FaultMonitor` writes none until it sees a fault, so either the run had no "
            "faults, or this isn't its `events_path`."
        ) from None
    except Exception as error:  # Each of fsspec's backends has errors of its own.
        raise DracoError(f"It can't be read: {error}") from error
    # PowerShell's `>` writes UTF-16.
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Files that were joined have a byte-order mark in the middle too.
    return data.decode("utf-16" if is_wide else "utf-8", errors="replace").replace("\ufeff", "")


def _values_in(line: str) -> list[object]:
    """The JSON values in a line, with ``None`` for each piece that is none."""
    if (value := _parse(line)) is not None:
        return [value]
    # The next job appends its first event to a torn line.
    return [_parse(piece) for piece in _NEXT_EVENT.split(line) if piece.strip()]


def _parse(text: str) -> object:
    try:
        return _DECODER.decode(text)
    except (ValueError, RecursionError):
        return None


def _check(value: object, number: int) -> tuple[dict[str, Any] | None, str | None]:
    """Return the event in ``value`` if it has one, and what is wrong with it if anything is."""
    if not isinstance(value, dict):
        return None, "is damaged, and what is no whole event in it was skipped"
    version = value.get("version")
    if type(version) is not int or version < 1:
        return None, "has no valid `version`, and was skipped"
    if version > EVENT_VERSION:
        raise DracoError(
            f"Line {number} is of version {version}, and this release reads up to version {EVENT_VERSION}. Upgrade "
            "with `pip install --upgrade lightning-draco`."
        )
    for key, (is_valid, expected) in (_LANE_FIELDS if value.get("kind") == "lane" else _RANK_FIELDS).items():
        if not is_valid(value.get(key)):
            return None, f"was skipped, as its `{key}` must be {expected}, but is {_brief(value, key)}"
    # Only spot checks write this key, and they do even where no step went unchecked.
    value["is_spot_check"] = "tainted" in value
    problem = None
    for key, (is_valid, expected) in _EVIDENCE.items():
        # The fault happened even if its evidence is damaged.
        if value.setdefault(key, None) is not None and not is_valid(value[key]):
            problem = f"counts without its `{key}`, which must be {expected}, but is {_brief(value, key)}"
            value[key] = None
    return value, problem


def _brief(event: dict[str, Any], key: str) -> str:
    text = json.dumps(event[key]) if key in event else "missing"
    return text if len(text) <= 40 else f"{text[:37]}..."
