"""NCCL doesn't notice a lost peer, and torch's answer to that is to end the process. A lane needs another."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

# Each group reads these once, as it is made. After any group's error, torch tells the default group of every rank to
# dump its records, and ends that rank some minutes later.
OF_THE_WORLD = {"TORCH_NCCL_DUMP_ON_TIMEOUT": "0"}
# The watchdog would end a rank that could come back, after holding up its group for a minute.
OF_A_LANE = OF_THE_WORLD | {"TORCH_NCCL_ASYNC_ERROR_HANDLING": "0", "TORCH_NCCL_WAIT_TIMEOUT_DUMP_MILSEC": "1"}

_LOOK_UP_SECONDS = 0.5


@contextmanager
def making_groups(variables: Mapping[str, str]) -> Iterator[None]:
    """Set ``variables`` for the groups that are made inside the context. Others keep the user's settings."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


class Lookout:
    """Calls ``abort`` from a thread of its own, once ``is_broken`` has held at two looks in a row.

    While NCCL's kernel waits for a lost peer, the rank itself may be stuck in any call that waits for the whole GPU.
    CUDA does that of its own accord, as when it loads a kernel.
    """

    def __init__(self, is_broken: Callable[[], bool], abort: Callable[[], None]) -> None:
        self._is_over = threading.Event()
        threading.Thread(target=self._watch, args=(is_broken, abort), name="draco-lookout", daemon=True).start()

    def stop(self) -> None:
        """Look no more."""
        self._is_over.set()

    def _watch(self, is_broken: Callable[[], bool], abort: Callable[[], None]) -> None:
        looks = 0
        while not self._is_over.wait(_LOOK_UP_SECONDS):
            looks = looks + 1 if is_broken() else 0
            if looks == 2 and not self._is_over.is_set():
                abort()
                return
