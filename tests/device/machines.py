"""Launches ranks on a kind of device."""

import functools
import os
import socket
from typing import NamedTuple

import torch
import torch._inductor.config  # torch's deterministic mode imports this, which would cost each rank a second
from pytorch_lightning.accelerators import CUDAAccelerator

from tests import ranks
from tests.device import accelerator
from tests.device.memory import NAME
from tests.device.scenarios import Job


class SharedGPUs(CUDAAccelerator):
    """Deals the GPUs out in turn, so that one can serve all ranks."""

    @staticmethod
    def parse_devices(devices):
        return devices

    @staticmethod
    def get_parallel_devices(devices):
        return [torch.device("cuda", rank % torch.cuda.device_count()) for rank in range(devices)]


def pose_as_a_host():
    """NCCL refuses two ranks on one GPU of one host. Between hosts it doesn't look, and talks over sockets."""
    os.environ.update(NCCL_HOSTID=f"rank-{os.environ['LOCAL_RANK']}", NCCL_NET="Socket")
    os.environ.update(NCCL_SOCKET_IFNAME=socket.if_indextoname(1))


ACCELERATORS = {"cpu": lambda: "cpu", NAME: accelerator.Accelerator, "cuda": SharedGPUs}


class Machine(NamedTuple):
    device: str
    ranks: int
    backend: str = "gloo"

    def __str__(self):
        return f"{self.ranks} ranks on {self.device} with {self.backend}"

    def job(self):
        """Inside a rank."""
        if self.backend == "nccl" and torch.cuda.device_count() < self.ranks:
            pose_as_a_host()
        return Job(ACCELERATORS[self.device](), self.backend)

    def run(self, function):
        """Each rank's ``function(job)``."""
        return ranks.run(lambda _: function(self.job()), self.ranks, timeout=600)

    def results(self, scenarios):
        """For each scenario, what it gave on each rank. They share one launch."""
        if isinstance(by_rank := self._launch_once(scenarios), AssertionError):
            raise by_rank
        return dict(zip(scenarios, zip(*by_rank, strict=True), strict=True))

    @functools.cache  # noqa: B019
    def _launch_once(self, scenarios):
        """A failure is kept too, or each scenario's test would wait for it again."""
        try:
            return self.run(lambda job: [scenario(job) for scenario in scenarios])
        except AssertionError as failure:
            return failure
