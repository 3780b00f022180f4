"""Argument checks that the codes and the aggregators share."""

from numbers import Integral

import torch
from torch import Tensor

_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def check_integer(name: str, value: object, minimum: int, maximum: int | None = None) -> int:
    """Return `value` as an `int`, if it is an integer within the bounds, which are inclusive."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}.")
    number = int(value)
    if number < minimum or (maximum is not None and number > maximum):
        bounds = f"at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ValueError(f"`{name}` must be {bounds}, got {number}.")
    return number


def check_floats(name: str, value: object) -> Tensor:
    """Return `value`, detached, if it is a dense tensor of real floating-point numbers."""
    if not isinstance(value, Tensor):
        raise TypeError(f"`{name}` must be a tensor, got {type(value).__name__}. Join a list with `torch.stack`.")
    if value.layout != torch.strided:
        raise TypeError(f"`{name}` must be dense, got the layout {value.layout}. Convert it with `.to_dense()`.")
    if value.dtype not in _DTYPES:
        raise TypeError(f"`{name}` must hold real floats of 16 to 64 bits, got {value.dtype}. Use `.float()`.")
    return value.detach()


def check_rows(name: str, value: object, num_rows: int, row: str) -> Tensor:
    """Return `value`, detached, if it is a matrix of floats with one row for each `row`."""
    matrix = check_floats(name, value)
    if matrix.ndim != 2 or len(matrix) != num_rows:
        raise ValueError(
            f"`{name}` must have the shape [{num_rows}, d], one flat row for each {row}, got {list(matrix.shape)}."
        )
    return matrix
