"""Kill a rank and start it again, or kill the whole job and restart it, and work out what that cost."""

import tempfile
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import median

from benchmarks.launch import JobFailed
from benchmarks.losses.job import Job
from benchmarks.losses.rank import LANES, Case, Step

_WARM_UP_STEPS = 2
# The step in which the lanes change and the two after it, which hold the vote on a loss and a newcomer's warm-up.
_UNSETTLED_STEPS = 3
_CALM_STEPS = 4


@dataclass(frozen=True)
class Cycle:
    """One loss and one return. Moments are on the steps' clock.

    Attributes:
        killed: When the rank was killed.
        started: When its new process was started.
        survivors: The steps of each rank in the other lanes, from some before the kill to some after the return.
    """

    killed: float
    started: float
    survivors: list[list[Step]]

    @property
    def kill_pause(self) -> float:
        """The longest pause of any survivor for the kill."""
        return max(_pause(steps, self.killed, self.started, LANES - 1) for steps in self.survivors)

    @property
    def return_pause(self) -> float:
        """The longest pause of any survivor for the return."""
        return max(_pause(steps, self.started, steps[-1].end, LANES) for steps in self.survivors)

    @property
    def step_seconds(self) -> float:
        """The median step of the whole job, before the kill."""
        steps = self.survivors[0]
        return median(step.end - last.end for last, step in pairwise(steps) if step.end < self.killed)


def _pause(steps: Sequence[Step], since: float, until: float, lanes: int) -> float:
    """The longest step up to the change to ``lanes`` and just after it, less the median of those that follow.

    Ranks that share cores are faster while a lane is absent. So the steps from before a kill would hide some pause.
    """
    timed = [(step.end - last.end, step.lanes) for last, step in pairwise(steps) if since < step.end <= until]
    seconds = [each for each, _ in timed]
    settled = [present for _, present in timed].index(lanes) + _UNSETTLED_STEPS
    return max(seconds[:settled]) - median(seconds[settled:])


def time_cycles(case: Case, repeats: int) -> list[Cycle]:
    """Lose and regain a rank several times in one job. The lanes take turns, so that the third victim is rank 0."""
    with tempfile.TemporaryDirectory() as folder, Job(case, Path(folder)) as job:
        job.start(range(case.ranks))
        job.wait(range(case.ranks), lambda step: step.number >= _WARM_UP_STEPS + _CALM_STEPS)
        return [_run_cycle(job, case, (-1 - index) % LANES) for index in range(repeats)]


def _run_cycle(job: Job, case: Case, lane: int) -> Cycle:
    victim, survivors = case.lane(lane)[0], [rank for rank in range(case.ranks) if rank not in case.lane(lane)]
    first = min(job.steps[rank][-1].number for rank in survivors) - _CALM_STEPS
    killed = time.monotonic()
    job.kill([victim])
    _settle(job, survivors, killed, LANES - 1)
    started = time.monotonic()
    job.start([victim])
    _settle(job, range(case.ranks), started, LANES)
    steps = [[step for step in job.steps[rank] if step.number >= first] for rank in survivors]
    return Cycle(killed, started, steps)


def _settle(job: Job, ranks: Collection[int], since: float, lanes: int) -> None:
    """Wait until ``ranks`` train with so many ``lanes``, and then for enough steps to compare with."""
    job.wait(ranks, lambda step: step.end > since and step.lanes == lanes)
    last = max(job.steps[rank][-1].number for rank in ranks) + _UNSETTLED_STEPS - 1 + _CALM_STEPS
    job.wait(ranks, lambda step: step.number >= last)


def time_restart(case: Case, fresh: Collection[int]) -> float:
    """Return the seconds from the kill of all ranks until all have finished a step after the job's checkpoint.

    Args:
        case: What trains.
        fresh: The ranks that restart in fresh interpreters. For a true figure, those are all.
    """
    ranks, saved = range(case.ranks), 1
    with tempfile.TemporaryDirectory() as folder:
        with Job(case, Path(folder), save_at=saved) as job:
            job.start(ranks)
            job.wait(ranks, lambda step: step.number >= saved)
            killed = time.monotonic()
        with Job(case, Path(folder)) as job:
            for rank in ranks:
                job.start([rank], fresh=rank in fresh)
            job.wait(ranks, lambda step: True)
            if any(steps[0].number != saved + 1 for steps in job.steps):
                raise JobFailed(f"{case} didn't resume from its checkpoint.")
            return max(steps[0].end for steps in job.steps) - killed
