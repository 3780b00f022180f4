"""From the `aggregator` argument to a checked function of the vectors alone."""

import functools
from collections.abc import Callable

from torch import Tensor

from lightning_draco.coding.aggregators.coordinatewise import mean, median, trimmed_mean
from lightning_draco.coding.aggregators.geometric import geometric_median, krum
from lightning_draco.coding.aggregators.screening import check_count
from lightning_draco.coding.checks import check_integer
from lightning_draco.errors import DracoError

Aggregator = Callable[[Tensor], Tensor]

_RULES: dict[str, Callable[..., Tensor]] = {
    rule.__name__: rule for rule in (mean, geometric_median, median, trimmed_mean, krum)
}
AGGREGATORS = tuple(_RULES)


def make_aggregator(aggregator: str | Aggregator, *, num_vectors: int, max_adversaries: int) -> Aggregator:
    """Make a function from `[num_vectors, d]` to a new `[d]` of the same type and device.

    Args:
        aggregator: One of `AGGREGATORS`, or a callable. If a callable returns anything but `d` floats in a flat
            tensor, the function raises `DracoError`.
        num_vectors: How many vectors it will be given.
        max_adversaries: How many of them may be wrong.

    Raises:
        ValueError: If the name is unknown, or the rule needs more vectors.
    """
    check_integer("num_vectors", num_vectors, 1)
    check_integer("max_adversaries", max_adversaries, 0)
    if isinstance(aggregator, str):
        if aggregator not in _RULES:
            raise ValueError(f"Unknown aggregator {aggregator!r}. Use one of {AGGREGATORS}, or a callable.")
        check_count(aggregator, num_vectors, max_adversaries)
        return functools.partial(_RULES[aggregator], max_adversaries=max_adversaries)
    if isinstance(aggregator, type):
        raise TypeError(f"`aggregator` is the class {aggregator.__name__}. Pass an instance of it.")
    if not callable(aggregator):
        raise TypeError(f"`aggregator` must be one of {AGGREGATORS} or a callable, got {aggregator!r}.")
    return functools.partial(_call_checked, aggregator)


def _call_checked(aggregator: Aggregator, vectors: Tensor) -> Tensor:
    result = aggregator(vectors)
    if not (isinstance(result, Tensor) and result.is_floating_point() and result.shape == vectors.shape[1:]):
        name = getattr(aggregator, "__qualname__", None) or repr(aggregator)
        found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise DracoError(
            f"The aggregator {name} returned {found} for vectors of shape {list(vectors.shape)}. It must return a"
            f" floating-point tensor of shape [{vectors.shape[1]}]."
        )
    # A rule such as Krum returns a view of its input, which the caller will overwrite.
    return result.detach().to_dense().to(vectors, copy=True)
