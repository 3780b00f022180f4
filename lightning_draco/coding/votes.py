"""How one group of the repetition code settles on a value."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_draco.coding.blocks import block_width, column_blocks, sorted_blocks

_Bits = Tensor | np.ndarray


def exact_vote(messages: Tensor, members: Sequence[int], spares: Sequence[int]) -> tuple[Tensor, list[int]] | None:
    """Find the message that most of `members` sent, bit for bit.

    The vote runs block by block among the members who have been right so far. That finds the same winner as a vote
    on whole messages, and keeps the candidate in the cache.

    Returns:
        The winner, as a view, and the members and spares who sent something else. `None` if there is no majority.
    """
    quorum = len(members) // 2 + 1
    bits = {worker: _bits(messages[worker]) for worker in (*members, *spares)}
    voters, followers = list(members), list(spares)
    for columns in column_blocks(len(bits[members[0]]), block_width(messages, 1 << 21)):
        blocks = {worker: bits[worker][columns] for worker in (*voters, *followers)}
        voters = _supporters(blocks, voters)
        if len(voters) < quorum:
            return None
        followers = [spare for spare in followers if _same(blocks[spare], blocks[voters[0]])]
    return messages[voters[0]], sorted(bits.keys() - {*voters, *followers})


def median_vote(
    messages: Tensor, members: Sequence[int], spares: Sequence[int], tolerance: float
) -> tuple[Tensor, list[int]]:
    """Take each coordinate's median over `members`.

    Returns:
        The median, and the members and spares who are further from it than `tolerance` times its Euclidean norm.
        Nobody is named if the median is not finite: that is an honest overflow, and distances mean nothing then.
    """
    workers = [*members, *spares]
    median = messages.new_empty(messages.shape[1])
    squared_norm = messages.new_zeros((), dtype=torch.float64)
    squared_distances = messages.new_zeros(len(workers), dtype=torch.float64)
    for columns, lines in sorted_blocks([messages[member] for member in members]):
        median[columns] = lines[len(members) // 2]
        centre = median[columns].double()
        squared_norm += centre @ centre
        squared_distances += torch.linalg.vector_norm(messages[workers, columns] - centre, dim=1).square()
    if not squared_norm.isfinite():
        return median, []
    # Among subnormal numbers the last bit is no longer small beside the value.
    floor = torch.finfo(messages.dtype).tiny * len(median) ** 0.5
    near = squared_distances.sqrt() <= tolerance * squared_norm.sqrt().clamp(min=floor)
    return median, [worker for worker, is_near in zip(workers, near.tolist(), strict=True) if not is_near]


def _supporters(blocks: dict[int, _Bits], voters: list[int]) -> list[int]:
    """List the voters who hold the Boyer-Moore candidate, which is the majority's value if there is a majority."""
    lead = 0
    for position, voter in enumerate(voters):
        if lead == 0:
            nominated, lead, agreeing = position, 1, [voter]
        elif _same(blocks[voter], blocks[agreeing[0]]):
            lead += 1
            agreeing.append(voter)
        else:
            lead -= 1
    # The second pass: those after the last nomination have been compared with the candidate already.
    return [voter for voter in voters[:nominated] if _same(blocks[voter], blocks[agreeing[0]])] + agreeing


def _bits(message: Tensor) -> _Bits:
    raw = message.contiguous().view(torch.uint8) if len(message) > 1 else _single_value_bits(message)
    return raw.numpy() if raw.is_cpu else raw


def _single_value_bits(message: Tensor) -> Tensor:
    # A vector this short counts as contiguous whatever its stride, yet `view` insists on a stride of one.
    return message.new_empty(len(message)).copy_(message).view(torch.uint8)


def _same(first: _Bits, second: _Bits) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first, second)
    # NumPy's comparison is vectorised and `torch.equal`'s, on a CPU, is not. Wide words leave it less to write.
    word = np.uint64 if len(first) % 8 == 0 else np.uint16
    return np.array_equal(np.asarray(first).view(word), np.asarray(second).view(word))
