"""Launches ranks on a kind of device."""

import functools
from typing import NamedTuple

import torch
import torch._inductor.config  # torch's deterministic mode imports this, which would cost each rank a second
from pytorch_lightning.accelerators import CUDAAccelerator

from tests import ranks
from tests.device import accelerator
from tests.device.memory import NAME
from tests.device.scenarios import Job


class SharedGPUs(CUDAAccelerator):
    """Deals the GPUs out in turn, so that one can serve all ranks. gloo allows that, and NCCL doesn't."""

    @staticmethod
    def parse_devices(devices):
        return devices

    @staticmethod
    def get_parallel_devices(devices):
        return [torch.device("cuda", rank % torch.cuda.device_count()) for rank in range(devices)]


ACCELERATORS = {"cpu": lambda: "cpu", NAME: accelerator.Accelerator, "cuda": SharedGPUs}


class Machine(NamedTuple):
    device: str
    ranks: int
    backend: str = "gloo"

    def __str__(self):
        return f"{self.ranks} ranks on {self.device} with {self.backend}"

    def job(self):
        """Inside a rank."""
        return Job(ACCELERATORS[self.device](), self.backend)

    def run(self, function):
        """Each rank's ``function(job)``."""
        return ranks.run(lambda _: function(self.job()), self.ranks, timeout=600)

    @functools.cache  # noqa: B019
    def results(self, scenarios):
        """For each scenario, what it gave on each rank. They share one launch."""
        by_rank = self.run(lambda job: [scenario(job) for scenario in scenarios])
        return dict(zip(scenarios, zip(*by_rank, strict=True), strict=True))
