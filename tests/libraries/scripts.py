"""Runs a script that was written for DDP under "ddp" on 2 ranks, and under "draco_ddp" on 6."""

from dataclasses import dataclass

from lightning_draco import FaultMonitor
from tests.training import distance, make_trainer, same_bits, state_of

SHARDS, RANKS = 2, 6
LIAR = 1  # in the lane of rank 0, whose state the checkpoints and the comparison with DDP take


@dataclass
class Result:
    """What one rank has after a fit. ``seen`` has the numbers of the samples that it trained on, by epoch."""

    state: dict
    seen: dict
    named: set
    lanes: set


def fit(strategy, model, *callbacks, ckpt_path=None, **options):
    """All that differs between the strategies is the word, and the monitor that reads the verdicts."""
    monitor = FaultMonitor()
    callbacks = [*callbacks, monitor] if strategy != "ddp" else list(callbacks)
    make_trainer(strategy, callbacks=callbacks, **options).fit(model, ckpt_path=ckpt_path)
    return Result(state_of(model), getattr(model, "seen", {}), set(monitor.counts), set(monitor.lane_counts))


def check_same_bits(runs, clean, *, named):
    """Every rank, the liar too, ends with the bits of its clean run, and has named just these ranks."""
    assert all(same_bits(run.state, reference.state) for run, reference in zip(runs, clean, strict=True))
    assert set().union(*(run.named for run in runs)) == named, [run.named for run in runs]


def check_like_ddp(clean, stock):
    """A clean run blames nobody, and ends where DDP does."""
    assert not any(run.named or run.lanes for run in clean)
    # BatchNorm's count of batches would swell the norm that the distance is relative to.
    reference = {name: value for name, value in stock[0].state.items() if value.is_floating_point()}
    gap = distance(clean[0].state, reference)
    print(f"Distance from DDP: {gap:.1e}")
    assert gap < 1e-5
