"""What a clean step copies from the device, and how often it waits for it. ``pytest -s`` shows the counts."""

import warnings

import pytest
import pytorch_lightning as pl
import torch
import torchvision
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_draco.digest import hashers
from lightning_draco.digest.device import KernelHasher
from tests.device import accelerator, traffic
from tests.device.collectives import BACKEND
from tests.device.machines import Machine
from tests.device.memory import NAME
from tests.digest.support import interpreted, noise, reference_digest
from tests.training import Classifier

STEPS, BATCH = 3, 2


class Images(Classifier):
    def __init__(self, network):
        super().__init__()
        self.net = network

    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        # Lightning does so for CUDA, and knows no other device that can.
        return [part.to(device, non_blocking=True) for part in batch]


class Counting(pl.Callback):
    """Takes the traffic from the end of one batch to the end of the next."""

    def __init__(self):
        self.steps = []

    def on_train_batch_end(self, *_):
        self.steps.append(traffic.take())


def small_network():
    return nn.Sequential(nn.Flatten(), nn.Linear(3 * 32 * 32, 64), nn.BatchNorm1d(64), nn.Linear(64, 64))


def fit(job, network, *callbacks, **strategy):
    data = TensorDataset(torch.linspace(-1, 1, 12 * 3 * 32 * 32).view(12, 3, 32, 32), torch.arange(12))
    options = {"max_epochs": 1, "limit_train_batches": STEPS}
    trainer = job.trainer(*callbacks, trainer=options, bucket_cap_mb=25, **strategy)
    trainer.fit(Images(network), DataLoader(data, BATCH, pin_memory=trainer.strategy.root_device.type == "cuda"))
    assert not trainer.strategy._runtime.presence.attendance.is_broken


def worst_step(machine, network, before=lambda: None, **strategy):
    """Over all ranks and all steps but the first: the most waits, and the largest share of the gradient's bytes."""

    def count(job):
        before()
        fit(job, network, counting := Counting(), **strategy)
        return counting.steps[1:]

    steps = [step for steps in machine.run(count) for step in steps]
    assert len(steps) == machine.ranks * (STEPS - 1)
    waits = max((step.waits for step in steps), key=lambda counts: counts.total())
    copied, size = max(step.to_host.total() for step in steps), sum(each.nbytes for each in network.parameters())
    print(f"\n{machine}: {copied:,} bytes to the host for a gradient of {size:,}, and the waits {dict(waits)}")
    return waits, copied / size


@pytest.mark.parametrize("machine", [Machine(NAME, 3), Machine(NAME, 6, BACKEND)], ids=str)
@pytest.mark.parametrize(
    "network", [small_network, pytest.param(torchvision.models.resnet50, marks=pytest.mark.slow)], ids=["small", "50"]
)
def test_a_clean_step_leaves_the_gradient_on_the_device_and_seldom_waits(machine, network):
    waits, share = worst_step(machine, network())
    assert 0 < waits.total() <= 3, waits
    assert share < 0.01


def test_gloo_is_given_the_hosts_copy_of_a_bucket_since_it_cannot_send_from_a_device():
    _, share = worst_step(Machine(NAME, 2), small_network(), max_adversaries=0)
    assert 1 <= share < 1.01


def test_without_kernels_the_gradient_is_copied_once_and_a_warning_says_so():
    def have_no_kernels():
        del hashers.MAKERS[NAME]
        with pytest.warns(UserWarning, match="hashes the tensors of second:0 on the host"):
            hashers.hasher_for(torch.device(NAME, 0))

    _, share = worst_step(Machine(NAME, 3), small_network(), have_no_kernels)
    assert 1 <= share < 1.01


@pytest.mark.slow
def test_the_real_kernels_cause_no_more_traffic_than_their_stand_in():
    def count():
        hasher = KernelHasher(accelerator.install())
        data = noise(3000, hasher.device)
        messages = [[data], [b"header", data[::2], data[:5]]]
        traffic.take()
        digests, _, _ = hasher.digests(messages), hasher.digests([[data]]), hasher.checksum(data)
        counted = traffic.take()
        assert [bytes(row) for row in digests.tolist()] == list(map(reference_digest, messages))
        return counted

    assert interpreted(count) == traffic.Traffic()


class CountingOnCuda(pl.Callback):
    """torch warns of each operation that waits for the GPU. A wait for an event is not among them."""

    def __init__(self, caught):
        self.caught, self.totals = caught, []

    def on_train_batch_end(self, *_):
        torch.cuda.set_sync_debug_mode("warn")
        self.totals.append(sum("synchronizing CUDA operation" in str(each.message) for each in self.caught))


@pytest.mark.parametrize(
    "machine",
    [
        pytest.param(Machine("cuda", 3), marks=pytest.mark.gpu),
        pytest.param(Machine("cuda", 6, "nccl"), marks=pytest.mark.gpu),
    ],
    ids=str,
)
def test_a_real_gpu_hashes_with_the_kernels_and_is_seldom_waited_for(machine):
    network = torchvision.models.resnet50()

    def count(job):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit(job, network, counting := CountingOnCuda(caught))
        return counting.totals[-1] - counting.totals[-2], [str(each.message) for each in caught]

    counted = machine.run(count)
    print(f"\n{machine}: each rank's waits {[waits for waits, _ in counted]}")
    for waits, messages in counted:
        assert not [message for message in messages if "DRACO hashes" in message]
        assert 0 < waits <= 3
