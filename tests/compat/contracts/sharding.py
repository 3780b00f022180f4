"""FSDP2, ZeRO and `torch.distributed.checkpoint`, as far as one process shows them. `tests/sharded/` has the rest."""

import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from lightning_draco.compat import dcp, dtensors, fsdp, zero
from lightning_draco.compat.patches import Patches
from tests.compat.machinery import contract, same
from tests.compat.stock import process_group


def sharded_model():
    model, mesh, found = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1)), init_device_mesh("cpu", (1,)), fsdp.Fsdp()
    for module in (model[0], model):
        fully_shard(module, mesh=mesh)
    found.find(model)
    return model, found


@contract(
    "compat/fsdp.py",
    unspied=("module._device_mesh", "module.cpu"),
    lookups=("utilities.model_helpers:is_overridden",),
    reads=("_apply",),
)
def mesh_and_meta_device(stock):
    """`device_mesh` gives `_device_mesh`, `_apply` reaches the layers on the meta device, and a strategy's teardown
    moves the module by its `cpu`."""
    run, patches = stock.run(hooks={"configure_model": lambda self: None}, max_epochs=1), Patches()
    run.do("fit")
    with process_group():
        fsdp.offer_mesh(run.trainer, 1, patches)
        same("the mesh's names", run.module.device_mesh.mesh_dim_names, ("data_parallel", "tensor_parallel"))
        patches.undo()
    run.module.layer = nn.LayerNorm(2, device="meta")
    fsdp.give_memory(run.module, torch.device("cpu"))
    same("whether the layer is still empty", run.module.layer.weight.is_meta, False)
    run.module.layer.to("meta")
    with mock.patch.object(run.module, "_apply") as move, fsdp.leaving_slices_in_place(run.trainer.strategy):
        run.trainer.strategy.teardown()
    same("how often the module was moved", move.call_count, 0)


@contract("compat/fsdp.py", unspied=("precision_plugin.module_init_context",), reads=("_current_fx_name",))
def configuring(stock):
    """`configure_model` alone runs in the precision plugin's `module_init_context`, and a step shows in its name."""
    seen = []

    @contextmanager
    def around():
        seen.append("before")
        yield
        seen.append("after")

    def step(self, batch, batch_idx):
        seen.append(fsdp.is_in_step(self.trainer))

    hooks = {"configure_model": lambda self: seen.append(fsdp.is_in_step(self.trainer)), "test_step": step}
    run = stock.run(hooks=hooks)
    fsdp.configure_inside(run.trainer, around, Patches())
    with run.trainer.init_module():
        pass
    run.do("test", verbose=False)
    same("whether it has the hook", fsdp.configures_model(run.trainer), True)
    same("what ran", seen, ["before", False, "after", True, True])


@contract(
    "compat/fsdp.py",
    unspied=("group._all_gather_comm", "group._reduce_scatter_comm", "group.force_sum_reduction_for_comms"),
    reads=("_get_fsdp_state", "_fsdp_param_groups", "_fsdp_param_group", "_unsharded_param"),
    package="torch",
    applies=fsdp.TAKES_OWN_COLLECTIVES,
)
def groups_of_parameters(stock):
    """Each group holds its parameters in both forms, and the collectives that the module's public methods set."""
    with process_group():
        model, found = sharded_model()
        sliced, patches = list(model.parameters()), Patches()
        same("the sliced parameters", set(found.parameters()), set(sliced))
        model(torch.ones(2))
        same("the root's weight, while it is gathered", found.gathered()[model[1].weight] is sliced[2], True)
        model.set_custom_all_gather("gather")
        model.set_custom_reduce_scatter("sum")
        (group,) = fsdp._groups_of(model._get_fsdp_state())
        same("its collectives", (group._all_gather_comm, group._reduce_scatter_comm), ("gather", "sum"))
        found.route(print, print, patches)


@contract(
    "compat/fsdp.py",
    reads=("_training_state", "_modules_to_run_forward", "_state_ctx", "_all_gather_result", "_post_forward_indices"),
    package="torch",
    applies=fsdp.TAKES_OWN_COLLECTIVES,
)
def passes_that_were_cut_short(stock):
    """These are all that FSDP2 remembers of a pass."""

    def fail(*_):
        raise FloatingPointError

    with process_group():
        model, found = sharded_model()
        model(torch.ones(2)).sum().backward()
        expected = [dtensors.local(each.grad).tolist() for each in model.parameters()]
        for register in (model[0].register_forward_pre_hook, model[0].register_full_backward_pre_hook):
            with register(fail), suppress(FloatingPointError):
                model(torch.ones(2)).sum().backward()
            found.reset()
            model.zero_grad()
            model(torch.ones(2)).sum().backward()
            same("the next gradients", [dtensors.local(each.grad).tolist() for each in model.parameters()], expected)


@contract("compat/dtensors.py", reads=("_local_tensor",), package="torch", applies=fsdp.TAKES_OWN_COLLECTIVES)
def slices(stock):
    """A `DTensor` keeps its slice in `_local_tensor`, and FSDP2 gathers from that same memory."""
    with process_group():
        model, _ = sharded_model()
        model[0](torch.ones(2)).sum().backward()
        dtensors.local(model[0].weight).data.zero_()
        dtensors.local(model[0].bias).data.fill_(3)
        same("the layer's output", model[0](torch.ones(2)).tolist(), [3, 3])


@contract(
    "compat/zero.py",
    unspied=("optimizer._sync_params", "optimizer.consolidate_state_dict"),
    reads=("_partition_parameters", "_all_state_dicts"),
    package="torch",
)
def zero_redundancy(stock):
    """ZeRO steps `optim`, and then calls `_sync_params`. Its `state_dict` is made from `_all_state_dicts`."""
    from torch.distributed.optim import ZeroRedundancyOptimizer

    with process_group():
        weight, shared = nn.Parameter(torch.zeros(1)), []
        optimizer = ZeroRedundancyOptimizer([weight], torch.optim.SGD, lr=1, momentum=0.5)
        zero.route(optimizer, lambda parts: shared.append(parts[0][0].item()), lambda own: [own], Patches())
        weight.grad = torch.ones(1)
        optimizer.step()
        same("the weight that was shared", shared, [-1])
        same("the state of its own part", list(zero.own_part(optimizer).state), [weight])
        optimizer.consolidate_state_dict()
        same("the momentum", optimizer.state_dict()["state"][0]["momentum_buffer"].item(), 1)


@contract("compat/dcp.py", reads=("_StorageInfo",), package="torch")
def checkpoint_files(stock):
    """The writer opens its files through `fs`, and the reader takes an index that lists `_StorageInfo`s."""
    from torch.distributed import checkpoint

    tensor, loaded = torch.arange(6.0).view(2, 3), {"a": {"b": torch.zeros(2, 3)}}
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "piece").open("wb") as file:
            places = dcp.write_tensors(file, {"0": tensor[:, :1], "1": tensor[:, 1:]})
        chunks = [dcp.Chunk((0, at), (2, 1 + at), "piece", *places[str(at)]) for at in range(2)]
        Path(folder, ".metadata").write_bytes(dcp.index_of([(("a", "b"), (2, 3), torch.float32, chunks)]))
        checkpoint.load(loaded, checkpoint_id=folder)
    same("what torch reads", loaded["a"]["b"].tolist(), tensor.tolist())
