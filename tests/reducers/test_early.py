"""Any change to a gradient that was packed early is noticed, whatever kind of tensor it is."""

import pytest
import torch

from lightning_draco.digest.hashers import hasher_for
from lightning_draco.reducers.early import EarlyGradients
from lightning_draco.reducers.flat import FlatGradients

KINDS = {
    "short": lambda: torch.ones(3),
    "long": lambda: torch.ones(1 << 20),
    "long and strided": lambda: torch.ones(1024, 1024).T,
    "half": lambda: torch.ones(3, dtype=torch.bfloat16),
    "complex": lambda: torch.ones(3, dtype=torch.complex64).conj(),
    "sparse": lambda: torch.ones(3, 2).to_sparse(1),
    "with a graph": lambda: torch.ones(3, requires_grad=True) * 2,
}
CHANGES = {
    "in place": lambda parameter: values_of(parameter.grad).neg_(),
    "replaced": lambda parameter: setattr(parameter, "grad", parameter.grad * 2),
    "dropped": lambda parameter: setattr(parameter, "grad", None),
}


def values_of(gradient):
    return gradient.values() if gradient.is_sparse else gradient.data


def packed(*gradients):
    parameters = [torch.zeros(3) if each is None else torch.zeros_like(each.to_dense()) for each in gradients]
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = gradient
    flat = FlatGradients(torch.device("cpu"))
    flat.select(parameters)
    early = EarlyGradients(flat, hasher_for(torch.device("cpu")))
    early.pack(range(len(parameters)))
    assert not early.have_changed()
    return early, parameters


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_change_is_noticed(kind, change):
    early, parameters = packed(torch.ones(2), KINDS[kind](), None, torch.ones(0))
    CHANGES[change](parameters[1])
    assert early.have_changed()


@pytest.mark.parametrize("others", [(), (torch.ones(2),)])
def test_so_is_a_gradient_where_there_was_none(others):
    early, parameters = packed(None, *others)
    parameters[0].grad = torch.ones(3)
    assert early.have_changed()


def test_so_is_a_gradient_that_has_moved_to_another_parameter():
    early, (one, other) = packed(torch.ones(3), None)
    one.grad, other.grad = None, one.grad
    assert early.have_changed()
