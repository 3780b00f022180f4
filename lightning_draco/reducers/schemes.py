"""What the server topology does with gradients under each code. The choice is made once, here."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_draco.coding import Code, CyclicCode, RepetitionCode
from lightning_draco.coding.cyclic.encoder import CyclicEncoder
from lightning_draco.coding.uncoded import Uncoded
from lightning_draco.protocol.layout import Layout
from lightning_draco.settings import Settings

Aggregator = Callable[[Tensor], Tensor]


class Scheme(NamedTuple):
    """A code at work.

    Attributes:
        code: Says who computes which shards.
        decode: Given all messages, writes the step's gradient into its second argument, and returns the suspects.
        make_encoder: Starts a rank's message, or gives ``None`` where the message is the gradient itself.
    """

    code: Code
    decode: Callable[[Tensor, Tensor], Sequence[int]]
    make_encoder: Callable[[int], CyclicEncoder | None] = lambda rank: None


def choose_scheme(settings: Settings, layout: Layout) -> Scheme:
    """Build the scheme that the settings ask for."""
    if settings.code == "cyclic":
        cyclic = CyclicCode(layout.world_size, settings.max_adversaries)
        return Scheme(cyclic, partial(_mean, cyclic), cyclic.encoder)
    aggregator = None if settings.aggregator == "mean" else settings.make_aggregator(layout.num_shards)
    if settings.code == "none":
        uncoded = Uncoded(layout.world_size)
        return Scheme(uncoded, partial(_mean, uncoded) if aggregator is None else partial(_aggregate, aggregator))
    code = RepetitionCode(
        layout.world_size,
        settings.max_adversaries,
        vote=settings.vote,
        groups=[group.voters for group in layout.groups],
        spares=[group.spares for group in layout.groups],
    )
    return Scheme(code, partial(_mean, code) if aggregator is None else partial(_aggregate_winners, code, aggregator))


def _mean(code: Code, messages: Tensor, result: Tensor) -> Sequence[int]:
    decoded = code.decode(messages)
    torch.div(decoded.total[: len(result)], code.num_shards, out=result)
    return decoded.suspects


def _aggregate(aggregator: Aggregator, messages: Tensor, result: Tensor) -> Sequence[int]:
    result.copy_(aggregator(messages))
    return ()


def _aggregate_winners(code: RepetitionCode, aggregator: Aggregator, messages: Tensor, result: Tensor) -> Sequence[int]:
    winners, suspects = code.winners(messages)
    result.copy_(aggregator(torch.stack(winners)))
    return suspects
