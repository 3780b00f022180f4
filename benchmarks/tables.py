"""Write results as Markdown and CSV, and describe the machine that they come from."""

import csv
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path

import psutil
import pytorch_lightning
import torch

Rows = Sequence[Mapping[str, object]]


def _columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:#.3g}".rstrip(".")
    if isinstance(value, int):
        return f"{value:,}"
    return "" if value is None else str(value)


def markdown(rows: Rows) -> str:
    """Return the rows as a Markdown table, with floats to three significant digits."""
    columns = _columns(rows)
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(column)) for column in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_csv(path: Path, rows: Rows) -> None:
    """Write the rows at full precision."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, _columns(rows))
        writer.writeheader()
        writer.writerows(rows)


def describe_machine() -> str:
    """Return one line on the hardware and the libraries."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    return (
        f"{processor}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB; one thread a rank; "
        f"torch {torch.__version__}, Lightning {pytorch_lightning.__version__}, Python {platform.python_version()}"
    )
