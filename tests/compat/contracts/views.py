"""What the two views rely on, in the files that put them in place."""

import copy
import os
from datetime import timedelta
from unittest import mock

import torch
import torch.distributed as dist

from lightning_draco.compat import numbering, process_groups
from lightning_draco.compat.patches import Patches
from lightning_draco.errors import DracoError
from tests.compat.machinery import Broken, contract, same
from tests.compat.stock import process_group

BARRIER = "trainer.connectors.data_connector:_InfiniteBarrier"


def undone(patches):
    """The context in which ``patches`` hold."""
    return patches._undo


@contract("compat/numbering.py")
def distributed_runs(stock):
    """`_init_dist_connection` is where a run first touches the process group."""
    seen = []
    with undone(patches := Patches()), process_group():
        numbering.before_distributed_runs(lambda: seen.append("ours"), patches)
        with mock.patch.object(dist, "is_initialized", side_effect=lambda: seen.append("theirs") or True):
            stock.trainer(strategy="ddp").strategy.setup_environment()
    same("the first calls", seen[:2], ["ours", "theirs"])
    same("whether FSDP calls it too", "_init_dist_connection" in vars(stock.pl.strategies.fsdp), True)


@contract("compat/numbering.py", unspied=("_InfiniteBarrier.__enter__",), lookups=(BARRIER,))
def waiting_for_data(stock):
    """Ranks wait for `prepare_data` in a group that `_InfiniteBarrier.__enter__` makes from the default one."""
    with process_group(), mock.patch.object(dist, "new_group", side_effect=dist.new_group) as new_group:
        trainer = stock.trainer(limit_val_batches=1)
        trainer.validate(module := stock.module(prepare_data=lambda _: None), verbose=False)
        with mock.patch.object(stock.find(BARRIER), "__enter__"):
            trainer.validate(module, verbose=False)
    same("the groups made with the method, and then without", new_group.call_count, 1)


@contract("compat/numbering.py")
def waiting_without_a_group(stock):
    """`_InfiniteBarrier` waits by calling its attribute `barrier`."""
    trainer, waits = stock.trainer(limit_val_batches=1), []
    with undone(patches := Patches()):
        numbering.wait_for_data_by(trainer, lambda: waits.append(1), patches)
        trainer.validate(stock.module(prepare_data=lambda _: None), verbose=False)
    same("the calls of ours", waits, [1])


@contract("compat/numbering.py", unspied=("Trainer.num_devices",))
def number_of_devices(stock):
    """`num_devices` is a property of the Trainer's class."""
    trainer, reads = stock.trainer(), []
    with undone(patches := Patches()):
        numbering.watch_devices(trainer, lambda: reads.append(1), patches)
        same("(the number, the reads)", (trainer.num_devices, reads), (1, [1]))


@contract(
    "compat/process_groups.py",
    unspied=("c10d._new_group_with_tag", "c10d._tensor_to_object"),
    reads=("_world", "_get_default_group", "_register_process_group", "_unregister_process_group"),
    package="torch",
)
def python_groups(stock):
    """A subclass of `ProcessGroup` can be the default group. `new_group` ends in `_new_group_with_tag`, and whatever
    unpickles in `_tensor_to_object`."""
    with undone(patches := Patches()), process_group():
        real, group = dist.group.WORLD, process_groups.PythonGroup(1, 2, "gloo")
        forget, undo = process_groups.register_group(group, [0, 1]), process_groups.make_default(group)
        same("what a script sees", (dist.get_rank(), dist.get_world_size(), dist.get_backend()), (1, 2, "gloo"))
        process_groups.make_groups_by(lambda *arguments: arguments, lambda: True, patches)
        same("what `new_group` passes on", dist.new_group([1, 0]), ([1, 0], True))
        undo(), forget()
        same("whether the default group is back", dist.group.WORLD is real, True)
        process_groups.refuse_pickles(lambda _: True, patches)
        try:
            dist.all_gather_object([None], 1)
        except DracoError:
            return
    raise Broken("an object was unpickled.")


@contract("compat/process_groups.py", reads=("_set_default_timeout",), package="torch")
def groups_at_a_store(stock):
    """A back end can be made without `new_group`, and `_set_default_timeout` replaces the timeout of its meeting."""
    meeting, later = timedelta(seconds=5), timedelta(seconds=7)
    group = process_groups.meet_at(dist.HashStore(), "gloo", 0, 1, meeting, later)
    group.allreduce([total := torch.ones(1)]).wait()
    same("(the sum, the timeout)", (total.item(), group.options._timeout), (1, later))


@contract("views/view.py", unspied=("SyncBatchNorm.process_group",), package="torch")
def batch_norm(stock):
    """A converted `SyncBatchNorm` has no `process_group` of its own, and a copy of one shares what it is given."""
    layer = torch.nn.SyncBatchNorm.convert_sync_batchnorm(torch.nn.BatchNorm1d(1))
    same("its group", layer.process_group, None)
    layer.process_group = process_groups.PythonGroup(0, 1, "gloo")
    same("whether a copy has the same", copy.deepcopy(layer).process_group is layer.process_group, True)


@contract("views/watch.py", unspied=("environ.__getitem__",), package="torch")
def variables(stock):
    """Each way to read a variable ends in `__getitem__` of the class of `os.environ`."""
    with mock.patch.object(type(os.environ), "__getitem__", lambda _, name: name):
        same("what is read", [os.environ["A"], os.environ.get("B"), os.getenv("C")], ["A", "B", "C"])
