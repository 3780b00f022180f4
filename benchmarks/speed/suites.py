"""The speed benchmarks. Each yields the rows of one table, and its docstring is that table's caption."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

import lightning_draco
from benchmarks.cost_model.replicated import bytes_sent
from benchmarks.models import count_parameters
from benchmarks.speed.hosts import measure_on_hosts
from benchmarks.speed.job import STRATEGY_OPTIONS, Job, Measurement, measure

Row = dict[str, object]
T = TypeVar("T")

_STAND_INS = {"ResNet-18": "ResNet-18-narrow", "MLP-10M": "LeNet", "Transformer": "Transformer-narrow"}


class Unavailable(Exception):
    """This machine lacks something that a benchmark needs."""


@dataclass(frozen=True)
class Settings:
    """What the command line chose.

    Attributes:
        tiny: Shrink every job, to check that the benchmark works. The figures then mean nothing.
        tools: The folder of the ``hosts-local`` script, if there is one.
    """

    tiny: bool = False
    tools: Path | None = None

    def sized(self, job: Job) -> Job:
        """Return the job, or its tiny stand-in."""
        if not self.tiny:
            return job
        return replace(job, model=_STAND_INS.get(job.model, job.model), steps=2, batch_size=2)

    def some(self, cases: Sequence[T]) -> Sequence[T]:
        """Return the cases, or only the first."""
        return cases[:1] if self.tiny else cases


def _measure_here(jobs: Sequence[Job]) -> list[Measurement]:
    return [measure(job) for job in jobs]


def _default(option: str) -> int:
    return inspect.signature(lightning_draco.DracoStrategy).parameters[option].default


def _beside_ddp(
    settings: Settings,
    job: Job,
    rounds: int,
    with_liar: bool = False,
    measure_all: Callable[[Sequence[Job]], list[Measurement]] = _measure_here,
) -> Iterator[Row]:
    """Run DDP and DRACO in turns, so that a drift in the machine's speed hits both, and compare their steps."""
    job = settings.sized(job)
    sides = [replace(job, method="ddp"), job, *([replace(job, lying=True)] if with_liar else [])]
    results = measure_all(sides * (1 if settings.tiny else rounds))
    by_side = [results[index :: len(sides)] for index in range(len(sides))]
    seconds = [np.concatenate([result.step_seconds for result in side]) for side in by_side]
    peaks = [float(np.median([result.peak_bytes for result in side])) / 2**20 for side in by_side]
    for index in range(1, len(sides)):
        low, high = np.quantile(seconds[index] / seconds[0], [0.25, 0.75])
        yield {
            "model": job.model,
            "ranks": job.ranks,
            "liars a step": int(sides[index].lying),
            "steps": len(seconds[index]),
            "DDP (ms)": 1e3 * np.median(seconds[0]),
            "DRACO (ms)": 1e3 * np.median(seconds[index]),
            "time ratio": np.median(seconds[index]) / np.median(seconds[0]),
            "lower quartile": low,
            "upper quartile": high,
            "DDP peak (MiB)": peaks[0],
            "DRACO peak (MiB)": peaks[index],
            "memory ratio": peaks[index] / peaks[0],
        }


def fc(settings: Settings) -> Iterator[Row]:
    """The FC network's step, with no liar and with a liar at every step."""
    for ranks in settings.some((3, 6, 9)):
        yield from _beside_ddp(settings, Job("FC", ranks, steps=50), rounds=4, with_liar=True)


def resnet18(settings: Settings) -> Iterator[Row]:
    """ResNet-18's step and the peak memory of a rank, with no liar and, on 3 ranks, with a liar at every step."""
    for ranks in settings.some((3, 6)):
        yield from _beside_ddp(settings, Job("ResNet-18", ranks, steps=8), rounds=4, with_liar=ranks == 3)


def replicas(settings: Settings) -> Iterator[Row]:
    """The cost of a sample beside DDP's on the same 4 ranks, with two replicas and with spot checks, and no liar.

    A sample's cost is the mean step time, since a median would hide the checks, over the samples that a step covers.
    In each round, spot checks are timed over one whole default interval, with its one check. The other sides' steps are
    all alike, and 10 are timed for the transformer and 8 for ResNet-18. Warm-up, the check at a fit's last step and
    audits are left out. The lowest and the highest are those of single rounds.
    """
    for model, steps, rounds in settings.some([("Transformer", 10, 4), ("ResNet-18", 8, 3)]):
        # Any run of as many steps as the interval holds exactly one check.
        windows = {"ddp": steps, "two replicas": steps, "spot checks": _default("check_every_n_steps")}
        sides = [settings.sized(Job(model, 4, window, method)) for method, window in windows.items()]
        results = _measure_here(sides * (1 if settings.tiny else rounds))
        # For each side, a row of steps for each round.
        seconds = [np.array([each.step_seconds for each in results[at :: len(sides)]]) for at in range(len(sides))]
        ddp_costs = seconds[0].mean(1) / _samples_a_step(sides[0])
        for job, own in zip(sides[1:], seconds[1:], strict=True):
            costs = own.mean(1) / _samples_a_step(job)
            yield {
                "model": job.model,
                "method": job.method,
                "rounds": len(own),
                "steps a round": job.steps,
                "DDP's samples a step": _samples_a_step(sides[0]),
                "samples a step": _samples_a_step(job),
                "DDP mean (ms)": 1e3 * seconds[0].mean(),
                "DRACO mean (ms)": 1e3 * own.mean(),
                "DRACO median (ms)": 1e3 * np.median(own),
                "a sample / DDP's": costs.mean() / ddp_costs.mean(),
                "lowest": (costs / ddp_costs).min(),
                "highest": (costs / ddp_costs).max(),
            }


def _samples_a_step(job: Job) -> int:
    copies = 1 if job.method == "ddp" else STRATEGY_OPTIONS[job.method]["replicas"]
    return job.ranks // copies * job.batch_size


def hosts(settings: Settings) -> Iterator[Row]:
    """The FC network's step on 3 hosts with 1 Gbit/s links, one rank a host."""
    if settings.tools is None:
        raise Unavailable("it needs a hosts-local script: give its folder with --tools or DRACO_TEST_TOOLS")
    script = settings.tools.resolve() / "hosts-local"
    job = Job("FC", ranks=3, steps=40, nodes=3)
    yield from _beside_ddp(settings, job, 2, True, lambda jobs: measure_on_hosts(jobs, script, "1gbit"))


def server(settings: Settings) -> Iterator[Row]:
    """The FC network's step on the server topology, under the repetition code and then under the cyclic one."""
    for method in settings.some(("server", "cyclic")):
        for row in _beside_ddp(settings, Job("FC", ranks=6, steps=30, method=method), rounds=2):
            yield {"method": method, **row}


def parameters(settings: Settings) -> Iterator[Row]:
    """Growth with the model, from 10 to 100 million parameters. On 6 ranks, so that the lanes' sum runs too."""
    for model, steps, rounds in settings.some([("MLP-10M", 15, 4), ("MLP-100M", 5, 2)]):
        yield from _beside_ddp(settings, Job(model, ranks=6, steps=steps), rounds)


def tensors(settings: Settings) -> Iterator[Row]:
    """Growth with the number of parameters, each of at most 25,088 values, on 6 ranks."""
    for model, steps in settings.some([("500 tensors", 15), ("5,000 tensors", 4)]):
        yield from _beside_ddp(settings, Job(model, ranks=6, steps=steps), rounds=2)


def trace(settings: Settings) -> Iterator[Row]:
    """When rank 0 of 6 sums each bucket in one step of ResNet-18, counted from the start of its backward pass."""
    events = measure(settings.sized(Job("ResNet-18", ranks=6, steps=1, part="buckets"))).trace
    for name, start, end in events:
        yield {"what": name, "begins (ms)": 1e3 * (start - events[0][1]), "ends (ms)": 1e3 * (end - events[0][1])}


def ranks(settings: Settings) -> Iterator[Row]:
    """Growth with the ranks. They share this machine's cores, so the whole job's work grows with their number."""
    for count in (9,) if settings.tiny else (15, 30):
        yield from _beside_ddp(settings, Job("FC", count, steps=max(15, 150 // count)), rounds=2)


def audit(settings: Settings) -> Iterator[Row]:
    """The audit's share of training time at the default interval, from a run that audits at every step."""
    interval = _default("audit_every_n_steps")
    job = settings.sized(Job("ResNet-18", ranks=3, steps=6, part="audit"))
    result = measure(job)
    step = np.median(result.step_seconds - result.part_seconds)
    low, median, high = np.quantile(result.part_seconds, [0.25, 0.5, 0.75])
    yield {
        "model": job.model,
        "ranks": job.ranks,
        "step (ms)": 1e3 * step,
        "audit (ms)": 1e3 * median,
        "lower quartile (ms)": 1e3 * low,
        "upper quartile (ms)": 1e3 * high,
        "steps between audits": interval,
        "share (%)": 100 * median / (interval * step + median),
    }


def totals(settings: Settings) -> Iterator[Row]:
    """The training thread's processor time for comparing a logged loss and an accuracy after each batch, on 3 ranks."""
    result = measure(settings.sized(Job("FC", ranks=3, steps=100, part="totals")))
    low, median, high = 1e3 * np.quantile(result.part_seconds, [0.25, 0.5, 0.75])
    yield {"a step (ms)": median, "lower quartile (ms)": low, "upper quartile (ms)": high}


def seeding(settings: Settings) -> Iterator[Row]:
    """Processor time spent on seeding the generators of torch, NumPy and `random`, in real training on 3 ranks."""
    for method in ("peer", "cyclic"):
        result = measure(settings.sized(Job("FC", ranks=3, steps=100, method=method, part="seeding")))
        low, median, high = 1e3 * np.quantile(result.part_seconds, [0.25, 0.5, 0.75])
        yield {"method": method, "a step (ms)": median, "lower quartile (ms)": low, "upper quartile (ms)": high}


def traffic(settings: Settings) -> Iterator[Row]:
    """Bytes a step on the ranks' TCP connections, as the kernel counted them, beside the cost model's."""
    cases = [("ddp", 6, 0), ("peer", 3, 1), ("peer", 6, 1), ("server", 6, 1), ("cyclic", 6, 1)]
    if not settings.tiny:
        cases += [("ddp", 24, 0), ("peer", 12, 1), ("peer", 24, 1), ("peer", 10, 2), ("server", 24, 1)]
    gradient_bytes = 4 * count_parameters("FC")
    for method, count, tolerated in sorted(cases):
        result = measure(settings.sized(Job("FC", count, 10, method, tolerated, count_bytes=True)))
        predicted = bytes_sent(method, count, tolerated, gradient_bytes)
        yield {
            "method": method,
            "ranks": count,
            "s": tolerated,
            "model: busiest rank sends": round(predicted),
            "busiest rank sends": round(result.sent.max()),
            "busiest rank receives": round(result.received.max()),
            "excess over the model": round(result.sent.max() - predicted),
            "all ranks send": round(result.sent.sum()),
        }


SUITES: dict[str, Callable[[Settings], Iterator[Row]]] = {
    suite.__name__: suite
    for suite in (
        *(fc, resnet18, replicas, hosts, server, parameters, tensors, ranks),
        *(trace, audit, totals, seeding, traffic),
    )
}
