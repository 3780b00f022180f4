"""The columns in which the decoder looks for liars before it reads whole messages."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_draco.coding.cyclic import projection
from lightning_draco.coding.cyclic.combination import PIECE_LENGTH

_MIN_LENGTH = 1 << 14
_FIXED_STRIPS = 64
_STRIP_WIDTH = 16
_MOST_RANDOM_PIECES = 512


def samples(messages: Tensor) -> Iterator[Tensor]:
    """Yield two samples of long float32 messages, and none of others. The second is drawn only when it is asked for.

    The first is fixed, so that a lie in a few places always takes the same path and leaves the same bits. Liars can
    avoid it. The second is of random pieces, which they can't avoid if they lie in too many to mend one by one.
    """
    length = messages.shape[1]
    if messages.dtype != torch.float32 or length < _MIN_LENGTH:
        return
    yield messages.unfold(1, _STRIP_WIDTH, length // (2 * _FIXED_STRIPS) * 2).flatten(1)

    pieces = messages.unfold(1, PIECE_LENGTH, PIECE_LENGTH)
    count = min(8 + pieces.shape[1] // 32, _MOST_RANDOM_PIECES)
    chosen = projection.fresh_generator().choice(pieces.shape[1], count, replace=False)
    yield pieces[:, torch.from_numpy(chosen).to(messages.device)].flatten(1)
