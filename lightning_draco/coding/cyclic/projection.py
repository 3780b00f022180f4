"""Shrinking each message to its norm and a few random projections, for the locator."""

import numpy as np
import torch
from torch import Tensor

from lightning_draco.coding.blocks import block_width, column_blocks

NUM_PROJECTIONS = 4
_BLOCK_VALUES = 1 << 19


def fresh_generator() -> np.random.Generator:
    """Seed from the operating system: a liar who could predict the projections could hide from them."""
    return np.random.default_rng()


def project(messages: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Read the messages once, in float64.

    Every block of columns meets the same random vectors, and its results get random factors of their own. Drawing a
    number for each coordinate would take longer than reading the messages.

    Returns:
        The projections, complex `[K, P]`, and the messages' norms, `[P]`. A message's column of projections has, on
        average, its squared norm. A message that is not finite spoils only its own entries.
    """
    num_workers, length = messages.shape
    if length <= 2 * NUM_PROJECTIONS:
        values = messages.new_empty(messages.shape, dtype=torch.float64).copy_(messages).cpu()
        return values.numpy().view(np.complex128).T, torch.linalg.vector_norm(values, dim=1).numpy()

    generator = fresh_generator()
    width = min(length, block_width(messages, 64 * min(max(_BLOCK_VALUES // (64 * num_workers), 4), 256)))
    num_blocks = -(-length // width)
    directions = torch.from_numpy(_unit_rows(generator, width // 2)).T.contiguous().to(messages.device)
    buffer = messages.new_empty(num_workers, width, dtype=torch.float64)
    projections = directions.new_empty(num_blocks, NUM_PROJECTIONS, num_workers)
    norms = buffer.new_empty(num_blocks, num_workers)
    for index, columns in enumerate(column_blocks(length, width)):
        if (rest := columns.stop - columns.start) < width:
            buffer, directions = buffer[:, :rest], directions[:, : rest // 2]
        buffer.copy_(messages[:, columns])
        torch.mm(directions, buffer.view(torch.complex128).T, out=projections[index])
        torch.linalg.vector_norm(buffer, dim=1, out=norms[index])
    by_block = projections.cpu()
    if num_blocks > 1:
        by_block *= torch.from_numpy(_unit_rows(generator, num_blocks) * NUM_PROJECTIONS**0.5)[:, :, None]
    return by_block.sum(0).numpy(), torch.linalg.vector_norm(norms, dim=0).cpu().numpy()


def _unit_rows(generator: np.random.Generator, count: int) -> np.ndarray:
    """Draw rows of length one, so that the rounding of one dominant coordinate can't be magnified by bad luck."""
    rows = generator.standard_normal((count, 2 * NUM_PROJECTIONS))
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).view(np.complex128)
