"""Keeps a sparse gradient to the rows that a shard touched.

The cyclic code leaves rounding noise where the sum is zero, and a sparse optimizer would take a step for each such row.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_draco.protocol.tally import Agreed, tally

Rows = dict[int, Tensor]


def touched_rows(parameters: Sequence[Tensor]) -> Rows:
    """The rows of each sparse gradient, by its parameter's position."""
    gradients = enumerate(parameter.grad for parameter in parameters)
    return {
        position: gradient.coalesce().indices()[0].unique().cpu()
        for position, gradient in gradients
        if gradient is not None and gradient.is_sparse
    }


def drop_untouched_rows(
    parameters: Sequence[Tensor], held: Sequence[Rows], gather: Callable[[str, Any], list[Any]]
) -> None:
    """Cut each averaged sparse gradient down to the rows that a quorum of some shard's holders touched.

    Args:
        parameters: The trainable parameters.
        held: The rows of this rank's shards, which are consecutive from its own on.
        gather: Gives each rank's value.
    """
    for position, parameter in enumerate(parameters):
        if parameter.grad is None or not parameter.grad.is_sparse:
            continue
        nothing = torch.empty(0, dtype=torch.int64, device="cpu")
        claims = gather("sparse rows", [each.get(position, nothing) for each in held])
        touched = [nothing]
        for shard in range(len(claims)):
            votes = [_vote(claims[(shard - offset) % len(claims)], offset) for offset in range(len(held))]
            # A shard has `2s + 1` holders.
            if isinstance(rows := tally(votes, len(held) // 2 + 1), Agreed):
                touched.append(torch.tensor(rows.value, dtype=torch.int64, device="cpu"))
        gradient = parameter.grad.coalesce()
        keep = torch.isin(gradient.indices()[0], torch.cat(touched).to(gradient.device))
        parameter.grad = torch.sparse_coo_tensor(
            gradient.indices()[:, keep], gradient.values()[keep], gradient.shape, check_invariants=False
        )


def _vote(claim: Any, offset: int) -> tuple[int, ...] | None:
    vote = claim[offset] if isinstance(claim, list) and offset < len(claim) else None
    is_valid = isinstance(vote, Tensor) and (vote.dtype, vote.layout) == (torch.int64, torch.strided)
    return tuple(vote.flatten().tolist()) if vote is not None and is_valid else None
