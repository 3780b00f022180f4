"""Measure a rank from inside: the time and the bytes of each step, and its peak memory."""

import contextlib
import json
import os
import resource
import socket
import struct
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

# Where Linux's `struct tcp_info` keeps `tcpi_bytes_acked` and `tcpi_bytes_received`.
_TCP_COUNTERS = struct.Struct("=120xQQ")


def tcp_bytes() -> tuple[int, int]:
    """Return the bytes sent and received on this process's open TCP connections, as Linux counted them."""
    sent = received = 0
    for descriptor in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):  # Not every descriptor is a TCP socket.
            if not os.readlink(f"/proc/self/fd/{descriptor}").startswith("socket:"):
                continue
            with socket.fromfd(int(descriptor), socket.AF_INET, socket.SOCK_STREAM) as connection:
                info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_COUNTERS.size)
            acknowledged, arrived = _TCP_COUNTERS.unpack(info)
            sent += acknowledged
            received += arrived
    return sent, received


class Probe(pl.Callback):
    """Reads the clock as each step starts, so that a step's time leaves nothing out, and writes one file a rank.

    Args:
        folder: Where ``<rank>.json`` goes.
        count_bytes: Also read the byte counters, which takes time.
        part: A part of the strategy to time as well: "audit", "totals", "seeding", "buckets" or None.
    """

    def __init__(self, folder: Path, count_bytes: bool, part: str | None) -> None:
        self.folder = folder
        self.count_bytes = count_bytes
        self.part = part
        self.part_seconds = 0.0
        self.readings: dict[str, list[float]] = {"clock": [], "sent": [], "received": [], "part": []}
        self.backward = [0.0, 0.0]
        self.calls: list[tuple[float, float]] = []

    def on_train_start(self, trainer: Any, pl_module: pl.LightningModule) -> None:
        if self.part == "audit":
            self._time_calls(trainer.strategy._runtime.auditor, "audit", time.perf_counter)
        elif self.part == "totals":
            self._time_calls(trainer.strategy._runtime.auditor, "check", time.thread_time)
        elif self.part == "seeding":
            # Seeding never waits, so its processor time is its cost, whatever other ranks share the core.
            for method in ("reseed", "get_state", "set_state"):
                self._time_calls(trainer.strategy._runtime.seeder, method, time.thread_time)
        elif self.part == "buckets":
            self._time_calls(trainer.strategy._runtime.lane, "sum", time.perf_counter)
            # Lightning's own hook comes after the average. The pass has ended once the reducer is handed its rest.
            reducer = trainer.strategy._runtime.reducer
            reducer.submit = partial(self._end_backward, reducer.submit)

    def on_before_backward(self, *_: Any) -> None:
        self.backward[0] = time.perf_counter()
        self.calls.clear()

    def on_train_batch_start(self, *_: Any) -> None:
        self.readings["clock"].append(time.perf_counter())
        self.readings["part"].append(self.part_seconds)
        if self.count_bytes:
            sent, received = tcp_bytes()
            self.readings["sent"].append(sent)
            self.readings["received"].append(received)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        sums = [(f"sum {number}", *call) for number, call in enumerate(self.calls, 1)]
        found = {**self.readings, "peak_bytes": peak, "trace": [("backward pass", *self.backward), *sums]}
        (self.folder / f"{trainer.global_rank}.json").write_text(json.dumps(found))

    def _end_backward(self, submit: Callable[..., Any], *args: Any) -> Any:
        self.backward[1] = time.perf_counter()
        return submit(*args)

    def _time_calls(self, owner: object, name: str, clock: Callable[[], float]) -> None:
        method = getattr(owner, name)

        def timed(*args: Any, **kwargs: Any) -> Any:
            start = clock()
            result = method(*args, **kwargs)
            self.calls.append((start, end := clock()))
            self.part_seconds += end - start
            return result

        setattr(owner, name, timed)
