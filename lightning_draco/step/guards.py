"""Features that would carry a gradient around the code, refused before they can train a wrong model."""

from typing import TYPE_CHECKING

import torch
from torch.distributed.fsdp import FSDPModule

from lightning_draco.compat import internals
from lightning_draco.settings import Settings
from lightning_draco.views.group import ShardGroup

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


def check_module(module: torch.nn.Module) -> None:
    """Refuse parameters that get their first values from a shard's random numbers."""
    if any(torch.nn.parameter.is_lazy(tensor) for tensor in (*module.parameters(), *module.buffers())):
        raise ValueError(
            "The model has lazy layers without weights yet. Run one forward pass on a dummy batch in `setup()` or"
            " before `fit`, as for DDP."
        )


def obstacles_to_repeating(trainer: "Trainer") -> list[str]:
    """Why no other rank can compute this module's step, as far as that shows before the step has run."""
    reasons = {
        "manual optimization steps inside `training_step`": not trainer.lightning_module.automatic_optimization,
        "a `dataloader_iter` step fetches its own batches": internals.takes_iterator(trainer),
        "the model is sharded": any(isinstance(each, FSDPModule) for each in trainer.lightning_module.modules()),
    }
    return [reason for reason, applies in reasons.items() if applies]


def check_training(trainer: "Trainer", settings: Settings) -> None:
    """Raise one error that lists all that can't be trained with these settings."""
    module, optimizers = trainer.lightning_module, trainer.strategy.optimizers
    problems = []
    groups = [part.process_group for part in module.modules() if isinstance(part, torch.nn.SyncBatchNorm)]
    if settings.max_adversaries and not all(isinstance(group, ShardGroup) for group in groups):
        problems.append(
            "A `SyncBatchNorm` has a group of processes, which would send statistics past the vote. Leave its"
            ' `process_group` at `None`, or take `strategy="draco_ddp"` and make the group in `setup()`.'
            if settings.num_lanes > 1
            else "`SyncBatchNorm` sends statistics and gradients past the code. Use `code='repetition'`, which votes on"
            " them, or set `sync_batchnorm=False`."
            if not settings.checks_spots
            else "`SyncBatchNorm` syncs inside the step, which spot checks compute again on one rank. Use the default"
            " `replicas`, or set `sync_batchnorm=False`."
        )
    if settings.code == "cyclic" and settings.max_adversaries:
        searches = any(isinstance(optimizer, torch.optim.LBFGS) for optimizer in optimizers)
        reasons = obstacles_to_repeating(trainer) + ["LBFGS is steered by a loss that only one rank reports"] * searches
        problems += [
            f"The cyclic code runs `training_step` for several shards and encodes their gradients, but {reason}. Use"
            " `code='repetition'`."
            for reason in reasons
        ]
    if settings.checks_spots:
        problems += [
            f"Spot checks compute a step again on another rank, but {reason}. Use the default `replicas`."
            for reason in obstacles_to_repeating(trainer)
        ]
    if problems:
        raise ValueError("DRACO can't train this model:" + "".join(f"\n- {problem}" for problem in problems))
