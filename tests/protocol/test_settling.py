"""In memory: values that are one rank's word, or that only some ranks have."""

import pytest
import torch

from lightning_draco import DracoError
from lightning_draco.protocol import codec
from lightning_draco.protocol.peer import PeerCollectives
from tests.protocol.simulation import Job
from tests.wire import ballot_in, changed


def settle(held, world_size=6):
    """Each rank's result, and whom it names."""

    def member(own):
        settled = own.values.settle("weights", {"weight": torch.full((200,), held(own.rank))}, "state")
        own.values.barrier()
        return settled["weight"].unique().tolist(), {fault.rank for fault in own.found if fault.kind != "lane"}

    return Job(world_size).run(member)


@pytest.mark.parametrize("odd", range(7))
def test_one_odd_rank_is_outvoted_and_named(odd):
    assert settle(lambda rank: float(rank == odd), 7) == [([0], {odd})] * 7


def test_where_ranks_differ_a_liar_cannot_outvote_rank_zero_by_echoing_a_replica():
    """Ranks 0, 2 and 4 are one group."""
    assert settle(lambda rank: 4.0 if rank == 2 else float(rank)) == [([0], set())] * 6


def test_a_group_that_has_no_state_is_given_another_groups():
    def member(own):
        has_it = own.shard == 1 and own.rank != 4
        return own.values.adopt("loading", [1.5] * 99 if has_it else None, "any shard", "state", "")[0], own.found

    assert Job(10).run(member) == [([1.5] * 99, [])] * 10


def test_two_metric_liars_in_different_groups_and_lanes_are_survived_the_slow_way():
    def member(own):
        gathered = own.values.gather("loss", -1 if own.rank in (0, 4) else own.shard)
        return gathered, {(fault.rank, fault.kind) for fault in own.found}

    assert Job(9).run(member) == [([0, 1, 2], {(0, "metrics"), (4, "metrics")})] * 9


def two_faced(world_size, liar, member):
    """The liar runs ``member`` twice over, as the twin of each honest rank, and shows each its own twin's ballots."""
    twins = {}
    for model in set(range(world_size)) - {liar}:
        job, twins[model] = Job(world_size), {}

        def record(peer, data, model=model):
            if (found := ballot_in(data)) is not None:
                twins[model][found[0]] = data
            return [(data, 0)]

        job.network.tampering[liar] = record
        job.run(lambda own, model=model: member(own, model))
    job = Job(world_size)
    job.network.tampering[liar] = lambda peer, data: [(twins[peer].get((ballot_in(data) or [None])[0], data), 0)]
    results = job.run(lambda own: member(own, own.rank))
    named = {fault.rank for own in job.ranks if own.rank != liar for fault in own.found}
    return results[:liar] + results[liar + 1 :], named - {liar}


def settle_a_seed(own, seed):
    return own.values.settle("seeds", {"run": seed}, "state")["run"]


def test_a_liar_that_sides_with_each_unseeded_rank_stops_the_job_and_frames_nobody():
    errors, framed = two_faced(3, 2, settle_a_seed)
    assert all(type(error) is DracoError and "ended with different values" in str(error) for error in errors)
    assert not framed


def test_without_unanimity_it_would_leave_them_with_different_seeds(monkeypatch):
    monkeypatch.setattr(PeerCollectives, "_is_unanimous", lambda self, key, own: True)
    assert two_faced(3, 2, settle_a_seed)[0] == [0, 1]


def test_a_source_that_backs_only_one_of_its_two_stories_is_the_one_named():
    def member(own):
        told = own.values.broadcast("first" if own.rank == 0 else None, 0)
        own.values.barrier()
        return told

    def tamper(peer, data):
        if peer != 2 or ballot_in(data) is None:
            return [(data, 0)]
        is_word = "word of rank 0" in ballot_in(data)[0].part
        return [(changed(data, own=second.claim, own_bytes=bytes(second.view)) if is_word else b"", 0)]

    job, second = Job(3), codec.encode("second")
    job.network.tampering[0] = tamper
    for error, own in list(zip(job.run(member), job.ranks, strict=True))[1:]:
        assert "in 'broadcast from rank 0' at epoch 0, step 0. Its source is faulty" in str(error)
        assert {fault.rank for fault in own.found} <= {0}


@pytest.mark.parametrize("odd", [{0, 3}, {0, 3, 5}, {1, 2}, {0, 2, 4}])
@pytest.mark.parametrize("other", ["audit", "broadcast"])
def test_ranks_that_are_out_of_step_across_lanes_and_groups_do_not_wait_for_the_timeout(odd, other):
    def member(own):
        if own.rank not in odd:
            own.values.gather("metric", 1)
        elif other == "audit":
            own.values.adopt("audit", 1, "every shard", "state", "")
        else:
            own.values.broadcast("path", 0)
        own.values.barrier()

    job = Job(6)
    assert all("out of step" in str(error) for error in job.run(member))
    assert job.network.time < 1
