"""What our callbacks share."""

from typing import Any

from lightning_draco.job import Job
from lightning_draco.strategy import DracoStrategy


def job_of(trainer: Any, callback: object) -> Job:
    """The running job, or an error if the Trainer has another strategy."""
    if not isinstance(trainer.strategy, DracoStrategy):
        raise ValueError(
            f"`{type(callback).__name__}` needs a `DracoStrategy`, but the Trainer has a"
            f" `{type(trainer.strategy).__name__}`. Pass `Trainer(strategy='draco')`, or"
            " `DracoStrategy(max_adversaries=0)` for plain data-parallel training."
        )
    return trainer.strategy._job
