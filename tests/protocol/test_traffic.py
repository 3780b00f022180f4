"""What a clean step sends, counted where it is handed to the links and to the lane, in real jobs."""

import pytest
import torch

from tests.ranks import run
from tests.training import Classifier, loader, same_bits, train, train_ddp
from tests.wire import Traffic, ballot_in


def traffic(model, **options):
    counter = Traffic()
    trained = train(counter, model=model, data=loader(160), trainer={"max_steps": 3}, **options)
    return *counter.result(), trained.state


@pytest.mark.parametrize(
    ("world_size", "s", "spares"), [(3, 1, 0), pytest.param(30, 1, 0, marks=pytest.mark.extra), (10, 2, 0), (4, 1, 1)]
)
def test_a_clean_step_is_one_ballot_to_each_replica(world_size, s, spares):
    shards = world_size // (2 * s + 1)
    for rank, steps in enumerate(run(lambda rank: traffic(Classifier(), max_adversaries=s)[0], world_size)):
        assert len(steps) == 3
        for frames in steps:
            assert len(frames) == 2 * s + spares
            assert [peer for peer, _ in frames] == [
                peer for peer in range(rank % shards, world_size, shards) if peer != rank
            ]
            assert all(ballot_in(data)[0].purpose.startswith("gradient") for _, data in frames)


class WithTable(Classifier):
    def __init__(self, size, noisy):
        super().__init__(noisy)
        self.register_buffer("table", torch.arange(size // 4, dtype=torch.float32))


@pytest.mark.parametrize(("noisy", "topology"), [(False, "peer"), (True, "peer"), (True, "server")])
def test_a_constant_buffer_costs_its_digest(noisy, topology):
    """With BatchNorm beside it, whose statistics do differ between shards."""
    size = 8 << 20

    def sent(model):
        frames, lane_bytes, _ = traffic(model, topology=topology)
        return sum(len(data) for step in frames for _, data in step) + sum(lane_bytes)

    added = sum(run(lambda rank: sent(WithTable(size, noisy)) - sent(Classifier(noisy)), 6)) / 3
    print(f"The buffer adds {added:.0f} bytes a step on all ranks together.")
    assert 0 < added < 0.01 * size


class WithHistory(Classifier):
    def __init__(self):
        super().__init__()
        self.register_buffer("history", torch.zeros(1 << 16))

    def training_step(self, batch, batch_idx):
        self.history = self.history + batch[0].sum()
        return self.loss(batch) * self.history[0].cos()


def test_a_buffer_that_differs_comes_from_the_ranks_own_lane():
    results = run(lambda rank: traffic(WithHistory()), 6)
    ddp = run(lambda rank: train_ddp(model=WithHistory(), data=loader(160), trainer={"max_steps": 3}), 2)[0]
    for frames, lane_bytes, state in results:
        assert same_bits(state, ddp)
        assert sum(len(data) for _, data in frames[-1]) < 2000
        assert 4 << 16 < lane_bytes[-1] < 1.05 * (4 << 16)


@pytest.mark.slow
def test_no_collective_of_a_step_spans_two_lanes():
    def scenario(rank):
        def spanning():
            groups = torch.distributed.distributed_c10d._world.pg_group_ranks
            return [group._get_sequence_number_for_group() for group, ranks in groups.items() if len(ranks) > 2]

        class Model(Classifier):
            def on_train_start(self):
                self.before = spanning()

            def training_step(self, batch, batch_idx):
                self.log("loss", loss := self.loss(batch), sync_dist=True)
                return loss

            def on_fit_end(self):
                self.trainer.save_checkpoint("model.ckpt")
                self.after = spanning()

        train(model=(model := Model(noisy=True)), audit_every_n_steps=1)
        torch.distributed.all_reduce(torch.zeros(1))
        return model.before, model.after, spanning()

    for before, after, after_a_sum in run(scenario, 6):
        assert before == after != after_a_sum
