"""Work that goes on beside the backward pass."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import nullcontext

import torch

_POLL_SECONDS = 5e-5


class Job:
    """A piece of work that was handed to the background."""

    def __init__(self, future: "Future[torch.cuda.Event | None]", *, includes_device: bool = True) -> None:
        self._future = future
        self._includes_device = includes_device

    def launch(self) -> "Job":
        """The part of it that ends once a GPU has been given the work."""
        return Job(self._future, includes_device=False)

    def hold_up_stream(self, device: torch.device) -> bool:
        """After its `launch`, have the current stream wait for it. Returns whether there is one, as on a GPU."""
        if (event := self._future.result()) is not None:
            torch.cuda.current_stream(device).wait_event(event)
        return event is not None

    def has_ended(self, seconds: float) -> bool:
        """Wait up to ``seconds``. A GPU is polled, since a wait for it could not be given up."""
        deadline = time.monotonic() + seconds
        if not wait([self._future], seconds).done:
            return False
        event = None if self._future.exception() or not self._includes_device else self._future.result()
        while event is not None and not event.query():
            if time.monotonic() > deadline:
                return False
            time.sleep(_POLL_SECONDS)
        return True

    def check(self) -> None:
        """Once it has ended, raise what it raised, or what an earlier one did."""
        self._future.result()


class Background:
    """Runs jobs in order, in one thread, and on a GPU in a stream of its own. After one fails, the rest don't run."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._stream = torch.cuda.Stream(device, priority=-1) if device.type == "cuda" else None
        self._executor: ThreadPoolExecutor | None = None
        self._failure: BaseException | None = None
        self._sources: set[torch.cuda.Stream] = set()
        # After a fork, the first new thread to use torch remakes its thread pool. If ours and autograd's get there at
        # once, the process aborts.
        with ThreadPoolExecutor(1) as first:
            first.submit(torch.get_num_threads)

    def note_stream(self, device: torch.device) -> None:
        """Something has been made in the current stream of ``device``, as a model with streams of its own may do."""
        if device.type == "cuda":
            self._sources.add(torch.cuda.current_stream(device))

    def join_streams(self) -> None:
        """Have the current stream wait for all that were noted. A backward pass does that only as it ends."""
        if self._stream is not None:
            current = torch.cuda.current_stream(self._device)
            for stream in self._sources - {current}:
                current.wait_stream(stream)

    def submit(self, work: Callable[[], None]) -> Job:
        """Have ``work`` run after all that the device has been given so far."""
        if self._executor is None:
            self._executor = ThreadPoolExecutor(1, "draco-buckets")
        ready = None if self._stream is None else torch.cuda.current_stream(self._device).record_event()
        return Job(self._executor.submit(self._run, work, ready))

    def stop(self) -> None:
        """Drop the jobs that haven't begun, and wait for the one that has. Later ones start afresh."""
        if self._executor is not None:
            self._executor.shutdown(cancel_futures=True)
        if self._stream is not None:
            torch.cuda.current_stream(self._device).wait_stream(self._stream)
        self._executor = self._failure = None
        self._sources = set()

    def _run(self, work: Callable[[], None], ready: torch.cuda.Event | None) -> torch.cuda.Event | None:
        if self._failure is not None:
            raise self._failure
        try:
            if self._stream is not None and ready is not None:
                torch.cuda.set_device(self._device)  # or this thread would make a context on the first GPU
                self._stream.wait_event(ready)
            with nullcontext() if self._stream is None else torch.cuda.stream(self._stream):
                work()
            return None if self._stream is None else self._stream.record_event()
        except BaseException as error:
            self._failure = error
            raise
