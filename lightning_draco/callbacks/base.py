"""What our callbacks share."""

from typing import TYPE_CHECKING

from lightning_draco.runtime import Runtime
from lightning_draco.strategy import DracoStrategy

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


def runtime_of(trainer: "Trainer", callback: object) -> Runtime:
    """The running job's pieces, or an error if the Trainer has another strategy."""
    if not isinstance(trainer.strategy, DracoStrategy):
        raise ValueError(
            f"`{type(callback).__name__}` needs a `DracoStrategy`, but the Trainer has a"
            f" `{type(trainer.strategy).__name__}`. Pass `Trainer(strategy='draco')`, or"
            " `DracoStrategy(max_adversaries=0)` for plain data-parallel training."
        )
    return trainer.strategy._runtime
