"""The report as a picture of faults by rank and step."""

import io
import posixpath
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import fsspec

from lightning_draco.errors import DracoError
from lightning_draco.report.entries import Entry, blamed_host, hosts_to_drain
from lightning_draco.report.names import shown
from lightning_draco.report.text import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Each cause has a shape of its own, so that the picture doesn't depend on telling colours apart.
_MARKS = {
    "batch": ("s", "#0072b2"),
    "random state": ("D", "#009e73"),
    "weights": ("^", "#8e3ba8"),
    "arithmetic": ("o", "#d55e00"),
    "extra pass": ("P", "#56B4E9"),
    "cause unknown": ("X", "#333333"),
    "wrong sum in a lane": ("v", "#e69f00"),
    "lost": ("<", "#b2182b"),
    "late": ("p", "#777777"),
    "came back": (">", "#117733"),
}
_DRAIN_COLOUR = "#b2182b"
_ROW_INCHES = 0.32
_MAX_INCHES = 10
_LABEL_INCHES = 0.17
_NAME_LENGTH = 32
# Marks that are closer than this share of the axis are drawn as one, which keeps an SVG of a long run small.
_RESOLUTION = 1 / 500
# A kind of mark with more than this many is drawn no larger than a row, so that it hides no other row.
_FEW_MARKS = 100


class _Row(NamedTuple):
    """A rank on one host, or a lane."""

    is_lane: bool
    number: int
    hosts: tuple[str, ...]

    @classmethod
    def of(cls, entry: Entry) -> "_Row":
        return cls(entry.lane is not None, entry.ranks[0] if entry.lane is None else entry.lane, entry.hosts)

    def label(self) -> str:
        name = shown(self.hosts[0]) if len(self.hosts) == 1 else counted(len(self.hosts), "host")
        if len(name) > _NAME_LENGTH:
            name = f"{name[: _NAME_LENGTH - 9]}…{name[-8:]}"
        return f"{name} · {'lane' if self.is_lane else 'rank'} {self.number}"


def save_picture(entries: Sequence[Entry], path: str) -> None:
    """Write the picture to a path or fsspec URL, in the format that its ending names, and by default as a PNG.

    Raises:
        DracoError: If matplotlib is missing, or the file can't be written.
    """
    try:
        from matplotlib import style
        from matplotlib.backends.backend_agg import FigureCanvasAgg
    except ImportError as error:
        raise DracoError(
            "The picture needs matplotlib. Install it with `pip install lightning-draco[report]`."
        ) from error
    ending = posixpath.splitext(path)[1][1:].lower() or "png"
    if ending not in ("png", "svg", "pdf", "jpg", "jpeg"):
        raise DracoError("A picture's name must end in .png, .svg, .pdf or .jpg.")
    data = io.BytesIO()
    # A user's own settings could hand host names to TeX.
    with style.context("default"):
        FigureCanvasAgg(draw(entries)).print_figure(data, format=ending, dpi=150)
    try:
        filesystem, name = fsspec.url_to_fs(path)
        filesystem.makedirs(posixpath.dirname(name), exist_ok=True)
        filesystem.pipe_file(name, data.getvalue())
    except Exception as error:  # Each of fsspec's backends has errors of its own.
        raise DracoError(f"The picture can't be written: {error}") from error


def draw(entries: Sequence[Entry]) -> "Figure":
    """Draw a row for each rank and lane that has events, and a mark for each event."""
    from matplotlib.figure import Figure

    rows = {row: index for index, row in enumerate(sorted(set(map(_Row.of, entries))))}
    inches = min(_ROW_INCHES * max(len(rows), 2), _MAX_INCHES)
    figure = Figure(figsize=(10, inches + 1.5), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.suptitle(_title(entries), fontsize=11)
    if not entries:
        axes.set_axis_off()
        return figure
    _label_steps(axes, entries)
    _label_rows(axes, entries, rows, inches)
    _mark(axes, entries, rows, row_points=72 * inches / len(rows))
    legend = figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    for handle in legend.get_lines():
        handle.set_markersize(7)
    return figure


def _title(entries: Sequence[Entry]) -> str:
    if not entries:
        return "No faults"
    excused, hosts = sum(entry.verdict.advice is not None for entry in entries), hosts_to_drain(entries)
    script = f", {excused:,} of them the script's doing" if excused else ""
    drain = f"{counted(len(hosts), 'host')} to drain, named in red" if hosts else "No hosts to drain"
    returns = sum(entry.kind == "joined" for entry in entries)
    back = f", and {counted(returns, 'return')}" if returns else ""
    return f"{counted(len(entries) - returns, 'event')}{script}{back}. {drain}."


def _label_steps(axes: "Axes", entries: Sequence[Entry]) -> None:
    from matplotlib.ticker import MaxNLocator

    first, last = min(entry.step for entry in entries), max(entry.step for entry in entries)
    margin = max((last - first) * 0.02, 1.5 if first == last else 0.5)
    axes.set_xlim(max(first - margin, min(first, 0) - margin / 2), last + margin)
    axes.xaxis.set_major_locator(MaxNLocator(nbins=8, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_xlabel("Step")


def _label_rows(axes: "Axes", entries: Sequence[Entry], rows: dict[_Row, int], inches: float) -> None:
    blamed = Counter(_Row.of(entry) for entry in entries if blamed_host(entry) is not None)
    spacing = _LABEL_INCHES * len(rows) / inches
    labelled: list[_Row] = []
    # Where not all labels fit, the rows with the most faults of their own get theirs first.
    for row in sorted(rows, key=lambda row: -blamed[row]):
        if all(abs(rows[row] - rows[other]) >= spacing for other in labelled):
            labelled.append(row)
    labelled.sort()
    axes.set_yticks([rows[row] for row in labelled], [row.label() for row in labelled], fontsize=9, parse_math=False)
    for row, label in zip(labelled, axes.get_yticklabels(), strict=True):
        if blamed[row]:
            label.set(color=_DRAIN_COLOUR, fontweight="bold")
    if len(labelled) < len(rows):
        axes.set_ylabel(f"{len(labelled)} of {len(rows):,} rows are labelled", fontsize=9, color="#555555")
    margin = max(0.6, spacing / 2)
    axes.set_ylim(len(rows) - 1 + margin, -margin)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#e6e6e6")
    axes.set_axisbelow(True)


def _name_of_mark(entry: Entry) -> str:
    if entry.kind == "lost":
        return "late" if entry.reason == "late" else "lost"
    return {"lane": "wrong sum in a lane", "joined": "came back"}.get(
        entry.kind, entry.verdict.cause or "cause unknown"
    )


def _mark(axes: "Axes", entries: Sequence[Entry], rows: dict[_Row, int], row_points: float) -> None:
    from matplotlib.colors import to_rgb

    left, right = axes.get_xlim()
    cell = (right - left) * _RESOLUTION
    series: dict[tuple[bool, str], dict[tuple[int, float], int]] = defaultdict(dict)
    for entry in entries:
        name = _name_of_mark(entry)
        series[entry.verdict.advice is not None, name][rows[_Row.of(entry)], entry.step // cell] = entry.step
    for is_script, name in sorted(series, key=lambda key: (key[0], list(_MARKS).index(key[1]))):
        marks, (shape, colour) = series[is_script, name], _MARKS[name]
        is_few = len(marks) <= _FEW_MARKS
        # Hollow marks fill up where they crowd, so the script's are pale as well.
        red, green, blue = (1 - (1 - part) * (0.7 if is_few else 0.35) for part in to_rgb(colour))
        axes.plot(
            list(marks.values()),
            [row for row, _ in marks],
            linestyle="none",
            marker=shape,
            markersize=(6 if is_script else 9) if is_few else min(7, max(0.7 * row_points, 1.5 if is_script else 3)),
            markerfacecolor="white" if is_script else colour,
            markeredgecolor=(red, green, blue) if is_script else "white" if is_few else colour,
            markeredgewidth=1.2 if is_script and (is_few or row_points > 6) else 0.5,
            # A host's marks lie above the script's, and rare ones above common ones.
            zorder=(2 if is_script else 3) + 1 / (1 + len(marks)),
            label=f"{name} (script)" if is_script else name,
        )
