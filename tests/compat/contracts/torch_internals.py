"""Private parts of torch. The checks go through the function of ours that uses each."""

from datetime import timedelta
from functools import partial
from unittest import mock

import torch
import torch.distributed as dist

from lightning_draco.compat import torch_internals
from tests.compat import machinery
from tests.compat.machinery import same
from tests.compat.stock import process_group

contract = partial(machinery.contract, "compat/torch_internals.py", package="torch")


@contract(reads=("_version",))
def versions(stock):
    """`Tensor._version` counts changes in place, also through a view."""
    tensor = torch.zeros(2)
    before = torch_internals.version_of(tensor)
    tensor.add(1)
    tensor.add_(1)
    tensor[:1].zero_()
    same("the count of two changes", torch_internals.version_of(tensor) - before, 2)


@contract(reads=("_foreach_copy_",))
def copies(stock):
    """`_foreach_copy_` copies each source into its target, whatever their strides."""
    targets, sources = [torch.zeros(2), torch.zeros(2, 2)], [torch.ones(2), torch.arange(4.0).view(2, 2).T]
    torch_internals.copy_each(targets, sources)
    same("the targets", [each.tolist() for each in targets], [[1, 1], [[0, 2], [1, 3]]])


@contract(reads=("_get_sequence_number_for_group",))
def collectives(stock):
    """`_get_sequence_number_for_group()` counts the collectives of that group alone."""
    with process_group():
        other, before = dist.new_group([0]), torch_internals.count_collectives()
        dist.all_reduce(torch.zeros(1), group=other)
        same("the count after another group's", torch_internals.count_collectives() - before, 0)
        dist.all_reduce(torch.zeros(1))
        same("the count after its own", torch_internals.count_collectives() - before, 1)


@contract(reads=("_execution_engine",))
def end_of_backward(stock):
    """`_execution_engine.queue_callback`, called in a backward pass, runs the callback once all gradients are in."""
    weight, seen = torch.ones(1, requires_grad=True), []
    output = 3 * weight
    output.register_hook(lambda _: torch_internals.after_backward(lambda: seen.append(weight.grad.item())))
    output.backward()
    same("the gradients that the callback saw", seen, [3])


@contract(reads=("_C", "_current_graph_task_id"))
def inside_backward(stock):
    """`_current_graph_task_id()` is -1 outside a backward pass only."""
    output, seen = torch.ones(1, requires_grad=True) * 2, [torch_internals.is_in_backward()]
    output.register_hook(lambda _: seen.append(torch_internals.is_in_backward()))
    output.backward()
    same("(before, inside)", seen, [False, True])


@contract()
def unbound_groups(stock):
    """A group's `bound_device_id` can be cleared and set again, and `new_group` takes a timeout and a backend."""
    device = torch.device("cuda", 0)
    with process_group():
        world = dist.group.WORLD
        world.bound_device_id = device
        with mock.patch.object(dist, "new_group", side_effect=lambda *_, **__: world.bound_device_id):
            same("the device inside `new_group`", torch_internals.new_group([0], "gloo", timedelta(seconds=5)), None)
        same("the device afterwards", world.bound_device_id, device)
        world.bound_device_id = None
        group = torch_internals.new_group([0], "gloo", timedelta(seconds=5))
        same("the new group's (backend, device)", (dist.get_backend(group), group.bound_device_id), ("gloo", None))
