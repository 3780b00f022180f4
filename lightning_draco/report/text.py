"""The report as text."""

import math
import textwrap
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from lightning_draco.protocol.keys import printable
from lightning_draco.report.entries import Entry, blamed_host
from lightning_draco.report.events import COMINGS_AND_GOINGS
from lightning_draco.report.names import shown

Key = TypeVar("Key")

_WIDTH = 100
_SPAN = ["Events", "Steps", "First", "Last"]


def describe(entries: Sequence[Entry]) -> str:
    """The totals by host and device, the lanes, the losses, the script's faults, and the hosts to drain."""
    if not entries:
        return "No faults."
    wrong = [entry for entry in entries if entry.kind not in COMINGS_AND_GOINGS]
    sections = [_devices(wrong), _lanes(wrong), _losses(entries), _findings(entries), _drain(entries)]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def counted(number: int, noun: str) -> str:
    """``number`` with ``noun``, in the plural if need be."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _devices(entries: Sequence[Entry]) -> list[str]:
    devices = _by(entries, lambda entry: (entry.hosts[0], entry.device, entry.uuid) if entry.lane is None else None)
    rows = [["Host", "Device", "Ranks", *_SPAN, "Script's", "Causes"]]
    for (host, index, uuid), own in sorted(devices.items(), key=lambda item: (-len(item[1]), repr(item[0]))):
        device = " ".join(([] if index is None else [str(index)]) + ([shown(uuid)] if uuid else []))
        excused = sum(entry.verdict.advice is not None for entry in own)
        causes = Counter(map(_cause, own))
        listed = ", ".join(f"{cause} {count:,}" for cause, count in causes.most_common())
        rows.append([shown(host), device or "-", _ranks(own), *_span(own), f"{excused:,}", listed])
    return _table(rows, numbers=range(3, 8)) if devices else []


def _cause(entry: Entry) -> str:
    return entry.verdict.cause or (
        "not sought (spot check)" if entry.is_spot_check else f"unknown ({shown(entry.kind)})"
    )


def _lanes(entries: Sequence[Entry]) -> list[str]:
    lanes = _by(entries, lambda entry: None if entry.lane is None else (entry.lane, entry.ranks, entry.hosts))
    rows = [["Lane", "Ranks", *_SPAN, "Candidate hosts"]]
    for (lane, _, hosts), own in sorted(lanes.items()):
        rows.append([str(lane), _ranks(own), *_span(own), ", ".join(map(shown, hosts))])
    heading = "Lanes with a wrong sum, which any one of their ranks may have caused:"
    return [heading, *_table(rows, numbers=range(2, 6))] if lanes else []


def _losses(entries: Sequence[Entry]) -> list[str]:
    # A rank may come back on another host, so its return is put down to the host that lost it.
    lost_on: dict[object, str] = {}
    returns: Counter[str] = Counter()
    for entry in entries:
        if entry.kind == "lost":
            lost_on[entry.run, entry.ranks] = entry.hosts[0]
        elif entry.kind == "joined":
            returns[lost_on[entry.run, entry.ranks]] += 1
    hosts = _by(entries, lambda entry: entry.hosts[0] if entry.kind == "lost" else None)
    rows = [["Host", "Ranks", *_SPAN, "Returns", "Reasons"]]
    for host, own in sorted(hosts.items(), key=lambda item: (-len(item[1]), item[0])):
        reasons = Counter(entry.reason or "unknown" for entry in own)
        listed = ", ".join(f"{reason} {count:,}" for reason, count in reasons.most_common())
        rows.append([shown(host), _ranks(own), *_span(own), f"{returns[host]:,}", listed])
    return ["Ranks that were lost:", *_table(rows, numbers=range(2, 7))] if hosts else []


def _findings(entries: Sequence[Entry]) -> list[str]:
    lines = []
    for advice, own in _by(entries, lambda entry: entry.verdict.advice).items():
        ranks = "rank" if len({entry.ranks for entry in own}) == 1 else "ranks"
        lines.append(f"The script's doing: {counted(len(own), 'event')} of {ranks} {_ranks(own)}, {_steps(own)}")
        lines += textwrap.wrap(advice, _WIDTH, initial_indent="  ", subsequent_indent="  ")
    return lines


def _drain(entries: Sequence[Entry]) -> list[str]:
    hosts = _by(entries, blamed_host)
    lines = ["Hosts to drain:" if hosts else "No hosts to drain."]
    for host, own in sorted(hosts.items()):
        latest = next((entry for entry in reversed(own) if entry.tensor is not None), None)
        evidence = "" if latest is None else f" {_evidence(latest)}."
        if (loss := next((entry for entry in reversed(own) if entry.kind == "lost"), None)) is not None:
            evidence += f" At step {loss.step}, rank {loss.ranks[0]} was lost ({loss.reason or 'unknown'})."
        for tainted, checkpoint in [(entry.tainted, entry.checkpoint) for entry in own if entry.tainted][:1]:
            saved = f", and the last checkpoint before is {printable(checkpoint)}" if checkpoint else ""
            evidence += f" Steps {tainted[0]} to {tainted[1]} are the first that may be tainted{saved}."
        lines.append(f"  {shown(host)}: {counted(len(own), 'event')}, {_steps(own)}.{evidence}")
    return lines


def _evidence(entry: Entry) -> str:
    text = f"At step {entry.step}, {printable(entry.tensor or '')} differed"
    if not entry.differing:
        return text
    text += f" in {entry.differing:,} of {counted(entry.size, 'value')}" if entry.size else ""
    if entry.max_difference is None or not math.isfinite(entry.max_difference):
        return f"{text}, with a NaN or an infinity"
    return f"{text}, by up to {entry.max_difference:.3g}"


def _by(entries: Iterable[Entry], key_of: Callable[[Entry], Key | None]) -> dict[Key, list[Entry]]:
    """Group the entries whose key isn't ``None``."""
    groups = defaultdict(list)
    for entry in entries:
        if (key := key_of(entry)) is not None:
            groups[key].append(entry)
    return groups


def _span(entries: Sequence[Entry]) -> list[str]:
    steps = [step for _, step in {(entry.run, entry.step) for entry in entries}]
    return [f"{len(entries):,}", f"{len(steps):,}", str(min(steps)), str(max(steps))]


def _steps(entries: Sequence[Entry]) -> str:
    first, last = min(entry.step for entry in entries), max(entry.step for entry in entries)
    return f"step {first}" if first == last else f"steps {first} to {last}"


def _ranks(entries: Sequence[Entry]) -> str:
    """The entries' ranks, such as ``0-2,5``."""
    runs: list[list[int]] = []
    for rank in sorted({rank for entry in entries for rank in entry.ranks}):
        if runs and runs[-1][1] == rank - 1:
            runs[-1][1] = rank
        else:
            runs.append([rank, rank])
    return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def _table(rows: list[list[str]], numbers: range) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{'>' if index in numbers else '<'}{width}" for index, width in enumerate(widths)]
    return ["  ".join(map(format, row, formats)).rstrip() for row in rows]
