"""State says where its tensors lie when ranks compare it, and never in what is stored."""

import torch
from torch.utils._pytree import tree_leaves, tree_map

from lightning_draco.protocol import codec
from lightning_draco.state import entries
from tests import ranks
from tests.device import accelerator


def on_the_device(check):
    ranks.run(lambda _: check(accelerator.install()), 1)


def nested_state(device):
    count, factor = torch.tensor(2.0), torch.arange(3.0)
    return {"step": count, "fused step": count.to(device), "blocks": {"left": [factor.to(device), factor]}}


def test_a_digest_for_a_receipt_is_the_same_wherever_the_tensors_lie():
    def check(device):
        assert codec.encode(nested_state(device)).claim == codec.encode(nested_state("cpu")).claim
        assert entries.encode(nested_state(device)).claim != entries.encode(nested_state("cpu")).claim

    on_the_device(check)


def test_each_tensor_ends_where_its_sender_had_it_whatever_the_receiver_held():
    def check(device):
        sent = nested_state(device)
        misplaced = tree_map(lambda each: each.to(device if each.is_cpu else "cpu"), sent)
        for live in (None, {}, tree_map(torch.zeros_like, sent), misplaced):
            merged = entries.merge(live, codec.decode(entries.encode(sent).data), device)
            assert [each.device for each in tree_leaves(merged)] == [each.device for each in tree_leaves(sent)]
            assert entries.encode(merged).claim == entries.encode(sent).claim

    on_the_device(check)
