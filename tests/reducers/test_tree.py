"""The lane's sum in memory, with a thread for each shard."""

import random
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import pytest
import torch

from lightning_draco.reducers.tree import TreeSum


def pairwise_sum(terms):
    """The same tree, built from its leaves."""
    while len(terms) > 1:
        terms = [terms[at] + terms[at + 1] if at + 1 < len(terms) else terms[at] for at in range(0, len(terms), 2)]
    return terms[0]


def add_up(hosts, terms, scatters=False):
    """Returns each shard's total, the values that each host sent to others, and each shard's number of exchanges."""
    queues = {(sender, receiver): SimpleQueue() for sender in range(len(hosts)) for receiver in range(len(hosts))}
    sent, calls = defaultdict(list), Counter()

    def shard_main(shard):
        def exchange(sends, receives):
            calls[shard] += 1
            for receiver, part in sends:
                queues[shard, receiver].put(part.clone())
                sent[shard].append(len(part) * (hosts[receiver] != hosts[shard]))
            for sender, room in receives:
                part = queues[sender, shard].get(timeout=60)
                assert part.shape == room.shape
                room.copy_(part)

        buffer = terms[shard].clone()
        if scatters:
            return TreeSum(hosts, shard).scatter(buffer.view(len(hosts), -1).unbind(), exchange)
        TreeSum(hosts, shard)(buffer, exchange)
        return buffer

    with ThreadPoolExecutor(len(hosts)) as pool:
        totals = list(pool.map(shard_main, range(len(hosts))))
    assert all(queue.empty() for queue in queues.values())
    over_links = Counter()
    for shard, lengths in sent.items():
        over_links[hosts[shard]] += sum(lengths)
    return totals, over_links, calls


def bits(tensor):
    return tensor.view(torch.uint8).tolist()


def test_any_placement_gives_the_bits_of_the_one_tree():
    dice = random.Random(0)
    for trial in range(60):
        count, length = dice.randint(2, 13), dice.choice([1, 15, 16, 17, 200, 1001])
        hosts = [dice.randrange(dice.randint(1, 6)) for _ in range(count)]
        hosts = hosts if trial % 4 == 0 else sorted(hosts)
        terms = torch.randn(count, length, generator=torch.Generator().manual_seed(trial))
        terms = terms.to(dice.choice([torch.float32, torch.bfloat16, torch.float16, torch.float64]))
        totals, _, calls = add_up(hosts, terms)
        assert all(bits(total) == bits(pairwise_sum(list(terms))) for total in totals), hosts
        assert len(set(calls.values())) == 1, "an all-to-all takes every shard"
        rows = terms.repeat(1, count) * torch.arange(1, count + 1).repeat_interleave(length)
        slices, _, calls = add_up(hosts, rows, scatters=True)
        assert bits(torch.cat(slices)) == bits(pairwise_sum(list(rows))), hosts
        assert len(set(calls.values())) == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_unlike_lanes_agree_on_an_overflow(dtype):
    """Under a loss scaler, honest gradients hold infinities and NaNs of either sign."""
    odd = torch.tensor([torch.nan, -torch.nan, torch.inf, -torch.inf, 1], dtype=dtype)
    terms = odd[torch.randint(5, (4, 333), generator=torch.Generator().manual_seed(0))]
    results = [bits(total) for hosts in ("aaaa", "aabb", "abbb", "abcd") for total in add_up(hosts, terms)[0]]
    assert all(result == results[0] for result in results)


def test_a_hosts_link_carries_what_a_hierarchical_all_reduce_does():
    hosts, length = [shard // 8 for shard in range(32)], 16 * 32
    _, over_links, _ = add_up(hosts, torch.ones(32, length))
    assert over_links == dict.fromkeys(range(4), 2 * 3 / 4 * length)
    _, over_links, _ = add_up(hosts, torch.ones(32, length), scatters=True)
    assert over_links == dict.fromkeys(range(4), 3 / 4 * length), "a reduce-scatter is half of that"
