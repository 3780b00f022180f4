"""The contracts, in one module for each file of ours that they protect. Importing this registers them."""

from tests.compat.contracts import (
    accumulators,
    binding,
    decisions,
    habits,
    internals,
    kernels,
    launcher,
    loggers,
    loops,
    metrics,
    progress,
    results,
    signals,
    strategy,
    torch_internals,
    views,
)

__all__ = [
    "accumulators",
    "binding",
    "decisions",
    "habits",
    "internals",
    "kernels",
    "launcher",
    "loggers",
    "loops",
    "metrics",
    "progress",
    "results",
    "signals",
    "strategy",
    "torch_internals",
    "views",
]
