"""Time the decoders and the geometric median beside the plain mean of the same messages.

    python -m benchmarks.decode [--tiny] [--repeats N]

The full size is the paper's: 45 workers, 5 of them liars, and ResNet-18's 11,173,962 float32 values. It needs 3 GB.
Threads are left as the libraries set them, so run it on an idle machine with no `*_NUM_THREADS` variable set.
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lightning_draco.coding import Code, CyclicCode, RepetitionCode
from lightning_draco.coding.aggregators import geometric_median
from lightning_draco.coding.uncoded import Uncoded

NUM_WORKERS = 45
MAX_ADVERSARIES = 5
LIARS = (3, 14, 15, 26, 41)
FULL_LENGTH = 11_173_962
TINY_LENGTH = 20_000
_DISTINCT_COLUMNS = 250_002
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def fill_messages(messages: Tensor, code: Code) -> Tensor:
    """Write the code's honest messages, and return the true total of the first columns.

    The columns repeat, which saves encoding them all and changes nothing in a decoder's work.
    """
    width = min(_DISTINCT_COLUMNS, messages.shape[1])
    gradients = torch.randn(code.num_shards, width, generator=torch.Generator().manual_seed(0))
    for worker, row in enumerate(messages):
        message = code.encode(worker, gradients[list(code.shards(worker))])
        for part in row.split(width):
            part.copy_(message[: len(part)])
    return gradients.sum(0)


def lie(messages: Tensor, columns: Sequence[slice] = (slice(None),), factor: float = -100) -> None:
    """Multiply the liars' values in `columns` by `factor`."""
    for liar in LIARS:
        for part in columns:
            messages[liar, part] *= factor


def check_decode(code: Code, messages: Tensor, expected: Tensor) -> None:
    """Refuse to time a decoder that gives a wrong answer."""
    total, suspects = code.decode(messages)
    errors = [(part - expected[: len(part)]).norm() for part in total.split(len(expected))]
    error = float(torch.stack(errors).max() / expected.norm())
    if not (set(suspects) <= set(LIARS) and error < 1e-4):
        raise SystemExit(f"{code} named {suspects} for the liars {LIARS}, with a relative error of {error:.1e}.")


def seconds(function: Callable[[Tensor], object], messages: Tensor) -> float:
    """Time one call."""
    start = time.perf_counter()
    function(messages)
    return time.perf_counter() - start


def report(name: str, function: Callable[[Tensor], object], messages: Tensor, repeats: int) -> None:
    """Alternate the mean and `function`, so that both meet the same load, and print a row of the table."""
    pairs = [(seconds(lambda rows: rows.mean(0), messages), seconds(function, messages)) for _ in range(repeats + 1)]
    del pairs[0]  # The warm-up.
    mean_time, own_time = (statistics.median(times) for times in zip(*pairs, strict=True))
    ratios = [own / mean for mean, own in pairs]
    print(
        f"| {name} | {own_time * 1e3:.1f} | {mean_time * 1e3:.1f} | {own_time / mean_time:.2f}"
        f" | {min(ratios):.2f} to {max(ratios):.2f} |",
        flush=True,
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true", help="use short messages, only to see that it runs")
    parser.add_argument("--repeats", type=int, default=9, help="timed pairs for each row (default: %(default)s)")
    args = parser.parse_args(argv)
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")

    messages = torch.empty(NUM_WORKERS, TINY_LENGTH if args.tiny else FULL_LENGTH)
    limits = ", ".join(f"{name}={os.environ[name]}" for name in _THREAD_VARIABLES if name in os.environ)
    print(
        f"{NUM_WORKERS} x {messages.shape[1]:,} float32, s = {MAX_ADVERSARIES}, {len(LIARS)} liars;"
        f" threads: {torch.get_num_threads()} ({limits or 'the default'}); medians of {args.repeats}\n"
    )
    print("| Method | Time (ms) | `messages.mean(0)` (ms) | Ratio of medians | Spread of the pairs' ratios |")
    print("| --- | --- | --- | --- | --- |")
    repetition, cyclic = RepetitionCode(NUM_WORKERS, MAX_ADVERSARIES), CyclicCode(NUM_WORKERS, MAX_ADVERSARIES)
    # The cyclic decoder looks first in 64 strips of 16 columns, which hidden liars avoid. Faint lies are its worst
    # case: they fail its check but are too near rounding to prove whose they are, so it cancels them in float64.
    gap = messages.shape[1] // 128 * 2
    everywhere, last = [slice(None)], [slice(-1, None)]
    unsampled = [slice(start + 16, start + gap) for start in range(0, messages.shape[1], gap)]
    for name, code, columns, factor in (
        ("`RepetitionCode.decode`", repetition, everywhere, -100),
        ("`CyclicCode.decode`, loud liars", cyclic, everywhere, -100),
        ("`CyclicCode.decode`, liars hidden in one column", cyclic, last, -100),
        ("`CyclicCode.decode`, liars hidden in all unsampled columns", cyclic, unsampled, -100),
        ("`CyclicCode.decode`, the same with faint lies", cyclic, unsampled, 1 + 1e-4),
    ):
        expected = fill_messages(messages, code)
        lie(messages, columns, factor)
        check_decode(code, messages, expected)
        report(name, code.decode, messages, args.repeats)
    fill_messages(messages, Uncoded(NUM_WORKERS))
    lie(messages)
    report("`geometric_median`", geometric_median, messages, args.repeats)


if __name__ == "__main__":
    main()
