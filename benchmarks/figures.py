"""The frame that all figures share."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def make_grid(rows: int, columns: int, title: str, sharey: bool = False) -> tuple[Figure, np.ndarray]:
    """Return a figure, and its panels as a two-dimensional array."""
    figure = Figure(figsize=(max(8, 4.6 * columns), 3.2 * rows + 1), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, sharey=sharey)


def save_figure(figure: Figure, path: Path) -> None:
    """Put one legend for all panels under them, and write the file."""
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
        axes.spines[["top", "right"]].set_visible(False)
    columns = len(entries) if len(entries) <= 5 and figure.get_figwidth() > 9 else 4
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    figure.savefig(path, dpi=110)
