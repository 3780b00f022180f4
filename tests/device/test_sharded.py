"""Sharded jobs on a real GPU, where FSDP2 has streams of its own and the lane's collectives don't hold the host up."""

import functools

import pytest
import torch

from lightning_draco.state.verification import verify
from tests import ranks
from tests.device.machines import Machine
from tests.losses.project import Mishap
from tests.sharded.models import Plain, Sliced, Zero, fit
from tests.sharded.test_checkpoints import Saving
from tests.sharded.test_lies import InGathers, InLoss, InOptimizer, InSlice
from tests.sharded.test_losses import FateInLayers
from tests.training import distance, same_bits

pytestmark = pytest.mark.gpu
each_backend = pytest.mark.parametrize("backend", ["gloo", "nccl"])


def on_gpu(job, model, *callbacks, trainer=None, **options):
    trainer = {"accelerator": job.accelerator, "gradient_clip_val": 0.1} | (trainer or {})
    return fit(model, *callbacks, process_group_backend=job.backend, trainer=trainer, **options)


def mixed_on_meta(trainer):
    with trainer.init_module(empty_init=True):
        model = Sliced(noisy=True, dtype=torch.bfloat16, recomputes=True)
    torch.manual_seed(0)
    return model


@each_backend
@pytest.mark.parametrize(
    ("kind", "lies"), [(Sliced, (InLoss, InGathers, InSlice)), (Zero, (InOptimizer,))], ids=["fsdp", "zero"]
)
def test_lies_change_no_bit_and_the_model_is_ddps(backend, kind, lies):
    results = Machine("cuda", 6, backend).run(
        lambda job: [on_gpu(job, kind()), *(on_gpu(job, kind(), lie(1)) for lie in lies)]
    )
    stock = ranks.run(lambda _: fit(Plain(), strategy="ddp", trainer={"gradient_clip_val": 0.1}), 2)[0]
    print(f"distance to DDP on the CPU: {distance(results[0][0].state, stock.state):.1e}")
    for clean, *attacked in results:
        assert clean.events == []
        assert distance(clean.state, stock.state) < 1e-5
        assert all(same_bits(each.state, clean.state) for each in attacked)
        assert [each.named for each in attacked] == [set() if lie is InGathers else {1} for lie in lies]


@each_backend
@pytest.mark.parametrize("is_folder", [False, True], ids=["file", "folder"])
def test_a_model_from_the_meta_device_resumes_in_mixed_precision(backend, is_folder):
    def run(job):
        train = functools.partial(on_gpu, job, mixed_on_meta, save_distributed_checkpoint=is_folder)
        unbroken, resumed = train(Saving("run/saved.ckpt")), train(ckpt_path="run/saved.ckpt")
        verify("run/saved.ckpt")
        return unbroken, resumed

    for unbroken, resumed in Machine("cuda", 6, backend).run(run):
        assert same_bits(resumed.state, unbroken.state)
        assert (unbroken.named, resumed.events) == ({0}, [])


@each_backend
def test_a_lane_that_breaks_in_a_backward_pass_comes_back(backend):
    def run(job):
        fate = FateInLayers([Mishap("raise", 3, "backward", 0, batch=2)])
        return on_gpu(job, Sliced(noisy=True)), on_gpu(job, Sliced(noisy=True), fate)

    results = Machine("cuda", 6, backend).run(run)
    assert all(same_bits(broken.state, unbroken.state) for unbroken, broken in results)
    assert {event["kind"] for event in results[0][1].events} == {"lost", "joined"}


@pytest.mark.parametrize("place", ["forward", "backward"])
def test_the_other_lanes_go_on_when_a_rank_is_killed_under_nccl(place):
    machine, fate = Machine("cuda", 6, "nccl"), FateInLayers([Mishap("kill", 3, place, 0, returns=False, batch=2)])
    unbroken = machine.run(lambda job: on_gpu(job, Sliced()))[0]
    outcomes = ranks.launch(lambda _: on_gpu(machine.job(), Sliced(), fate), 6)
    assert all(same_bits(outcomes[rank].value.state, unbroken.state) for rank in (0, 1, 4, 5))
    assert not any("dump signal" in each.output for each in outcomes), "torch would end those ranks minutes later"
