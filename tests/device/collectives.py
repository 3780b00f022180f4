"""A back end that is to the second device what NCCL is to CUDA. gloo carries its bytes, from where they lie."""

import threading
from contextlib import suppress
from datetime import timedelta

import torch
import torch.distributed as dist

from tests.device.memory import NAME, host_alias, is_on_device

BACKEND = "secondccl"


class Group(dist.ProcessGroup):
    """Has only what a lane's sum may use, and takes no tensor of the host's."""

    def __init__(self, store, rank, size, timeout):
        super().__init__(rank, size)
        self._gloo = dist.ProcessGroupGloo(store, rank, size, timeout)
        self._aborted = threading.Event()

    def getBackendName(self):
        return BACKEND

    def _get_backend(self, device):
        return self._gloo

    def _get_sequence_number_for_group(self):
        return self._gloo._get_sequence_number_for_group()

    def alltoall_base(self, output, input, output_sizes, input_sizes, options=None):
        if not (is_on_device(output) and is_on_device(input)):
            raise RuntimeError(f"{BACKEND} takes only tensors on {NAME}:0")
        work = self._gloo.alltoall_base(host_alias(output), host_alias(input), output_sizes, input_sizes)
        return _Work(work, self._aborted)

    def abort(self):
        self._aborted.set()
        # gloo closes all its links when a wait for one peer times out.
        for peer in set(range(self.size())) - {self.rank()}:
            with suppress(RuntimeError):
                self._gloo.recv([torch.empty(1)], peer, 0).wait(timedelta(milliseconds=1))


class _Work:
    """Like NCCL's, it doesn't notice a dead peer: it ends only when its group is aborted."""

    def __init__(self, work, aborted):
        self._work, self._aborted = work, aborted

    def wait(self):
        try:
            self._work.wait()
        except RuntimeError:
            self._aborted.wait()
            raise


def install():
    dist.Backend.register_backend(BACKEND, Group, devices=[NAME])
    # torch lets gloo serve a job on CUDA too, though it sends only from the host.
    dist.Backend.backend_capability["gloo"].append(NAME)
