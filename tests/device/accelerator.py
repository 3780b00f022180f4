"""What Lightning and DRACO need in order to train on the second device."""

import functools

import pytorch_lightning as pl
import torch

from lightning_draco.digest import hashers
from tests.device import collectives, kernels
from tests.device.memory import NAME, device_alias, host_alias


class Accelerator(pl.accelerators.Accelerator):
    """Gives each rank a second device of its own. Making one installs the device, so do that only in a rank."""

    def __init__(self):
        install()

    @staticmethod
    def name():
        return NAME

    @staticmethod
    def is_available():
        return True

    @staticmethod
    def auto_device_count():
        return 1

    @staticmethod
    def parse_devices(devices):
        return devices

    @staticmethod
    def get_parallel_devices(devices):
        return [torch.device(NAME, 0)] * devices

    def setup_device(self, device):
        pass

    def teardown(self):
        pass


class InPlaceHasher(hashers.Hasher):
    """Stands in for the Triton kernels, whose interpreter is too slow: it reads the device's memory where that lies."""

    def __init__(self, device):
        super().__init__(device)
        self._host = hashers.Hasher(torch.device("cpu"))

    def digests(self, messages):
        return device_alias(self._host.digests([[host_alias(part) for part in parts] for parts in messages]))

    def checksum(self, tensor):
        return device_alias(self._host.checksum(host_alias(tensor)))


@functools.cache
def install():
    """Give this process the device, its hasher and its back end, and return the device."""
    kernels.install()
    collectives.install()
    hashers.MAKERS[NAME] = InPlaceHasher
    return torch.device(NAME, 0)
