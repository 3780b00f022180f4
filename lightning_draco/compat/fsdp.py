"""The private parts of FSDP2, and of Lightning's support for it."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import chain
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import FSDPModule
from torch.nn import Module
from torchmetrics import Metric

from lightning_draco.compat.dtensors import is_sliced
from lightning_draco.compat.namespaces import NAMESPACES, lookup
from lightning_draco.compat.patches import Patches
from lightning_draco.compat.process_groups import PythonGroup
from lightning_draco.compat.torch_internals import is_in_backward

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

# Since torch 2.9.
TAKES_OWN_COLLECTIVES = hasattr(FSDPModule, "set_custom_all_gather")

_STEPS = ("training_step", "validation_step", "test_step", "predict_step")


def configures_model(trainer: "Trainer") -> bool:
    """Whether the module has ``configure_model``."""
    return lookup(trainer, "utilities.model_helpers:is_overridden")("configure_model", trainer.lightning_module)


def program_may_shard() -> bool:
    """Whether any ``LightningModule`` class has ``configure_model``: all that can be known before one is made."""

    def overrides(kind: Any) -> bool:
        below = kind.__subclasses__()
        return any(each.configure_model is not kind.configure_model or overrides(each) for each in below)

    return TAKES_OWN_COLLECTIVES and any(overrides(namespace.LightningModule) for namespace in NAMESPACES)


def configure_inside(trainer: "Trainer", context: Callable[[], AbstractContextManager[None]], patches: Patches) -> None:
    """Run ``configure_model`` in a ``context``. ``init_module`` warns of any strategy that has one of its own."""

    @contextmanager
    def both(original: Callable[[], AbstractContextManager[None]]) -> Iterator[None]:
        with context(), original():
            yield

    patches.wrap(trainer.precision_plugin, "module_init_context", both)


def offer_mesh(trainer: "Trainer", num_shards: int, patches: Patches) -> None:
    """Give the module the mesh that ``ModelParallelStrategy`` would, over the lane."""
    kind, names = trainer.strategy.root_device.type, ("data_parallel", "tensor_parallel")
    patches.set(trainer.lightning_module, "_device_mesh", init_device_mesh(kind, (num_shards, 1), mesh_dim_names=names))


def hold_group(mesh: DeviceMesh) -> None:
    """Keep a mesh's group for as long as the mesh, which in torch 2.9 knows only its name.

    ``DTensor`` caches meshes and takes equal ones for the same, so a later run's tensors end up with this one.
    """
    if isinstance(group := mesh.get_group(), PythonGroup):
        weakref.finalize(mesh, lambda: group)  # an attribute would end up in the pickle of each slice


def is_in_step(trainer: "Trainer") -> bool:
    """Whether a step or a backward pass is running, which no script leaves to some of its ranks."""
    return is_in_backward() or trainer.lightning_module._current_fx_name in _STEPS


def give_memory(module: Module, device: torch.device) -> None:
    """Like ``to_empty``, but for the tensors on the meta device alone. Others, a metric's too, keep their values."""
    module._apply(lambda each: torch.empty_like(each, device=device) if each.is_meta else each.to(device))


@contextmanager
def leaving_slices_in_place(strategy: Any) -> Iterator[None]:
    """Around a strategy's teardown, which would take slices to the CPU, where their mesh isn't.

    For a model that is still on the meta device it would raise, and so hide the error that ended the run.
    """
    module, patches = strategy.lightning_module, Patches()
    if module is None or not any(is_sliced(each) or each.is_meta for each in _moved_with(module)):
        yield
        return
    patches.set(module, "cpu", lambda: None)
    optimizers, strategy.optimizers = strategy.optimizers, []
    try:
        yield
    finally:
        strategy.optimizers = optimizers
        patches.undo()


def _moved_with(module: Module) -> Iterator[Tensor]:
    yield from chain(module.parameters(), module.buffers())
    for metric in (each for each in module.modules() if isinstance(each, Metric)):
        yield from (state for state in metric.metric_state.values() if isinstance(state, Tensor))


class _Collective:
    """What FSDP2 takes for its all-gather or its reduce-scatter. ``run`` returns once its result can be used."""

    def __init__(self, run: Callable[[Tensor, Tensor], None]) -> None:
        self._run = run

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.empty(*size, dtype=dtype, device=device)

    def __call__(self, output_tensor: Tensor, input_tensor: Tensor, *args: Any, **kwargs: Any) -> None:
        self._run(output_tensor, input_tensor)


class Fsdp:
    """The parts of a model that ``fully_shard`` was called on. It is false while there are none."""

    def __init__(self) -> None:
        self._modules: list[FSDPModule] = []
        self._groups: list[Any] = []

    def __bool__(self) -> bool:
        return bool(self._modules)

    def find(self, model: Module) -> None:
        """Look through a model."""
        self._modules = [module for module in model.modules() if isinstance(module, FSDPModule)]
        groups = (group for state in self._states() for group in _groups_of(state))
        self._groups = list({id(group): group for group in groups}.values())

    def parameters(self) -> list[Tensor]:
        """The sliced parameters."""
        return [each.sharded_param for group in self._groups for each in group.fsdp_params]

    def gathered(self) -> dict[Tensor, Tensor]:
        """The whole parameters that stand in the modules during a pass, each with its sliced one.

        They must not be hashed: FSDP2 frees their memory, which it can't once NumPy has seen it.
        """
        managed = (each for group in self._groups for each in group.fsdp_params)
        return {each._unsharded_param: each.sharded_param for each in managed if hasattr(each, "_unsharded_param")}

    def meshes(self) -> list[DeviceMesh]:
        """Those that the weights are gathered over."""
        infos = (info for group in self._groups for info in (group.mesh_info, group.post_forward_mesh_info))
        return [info.mesh for info in infos if info is not None]

    def route(
        self, gather: Callable[[Tensor, Tensor], None], add_up: Callable[[Tensor, Tensor], None], patches: Patches
    ) -> None:
        """Replace the all-gather and the reduce-scatter, which is then always a sum. Each is given its output first."""
        for group in self._groups:
            patches.set(group, "_all_gather_comm", _Collective(gather))
            patches.set(group, "_reduce_scatter_comm", _Collective(add_up))
            patches.set(group, "force_sum_reduction_for_comms", True)

    def reshard(self) -> None:
        """Free the gathered weights, so that the next pass gathers them again. The whole lane must do this."""
        for module in self._modules:
            module.reshard()

    def reset(self) -> None:
        """Forget a pass that an exception cut short. ``reset_iter_state`` is too new, and keeps the gradients."""
        for state in self._states():
            state._training_state = type(state._training_state).IDLE
            state._modules_to_run_forward.clear()
            state._state_ctx.iter_forward_root = None
            state._state_ctx.post_backward_final_callback_queued = False
        for group in self._groups:
            group._training_state = type(group._training_state).IDLE
            group._all_gather_result = None
            group._post_forward_indices.clear()
            for each in group.fsdp_params:
                each.unsharded_accumulated_grad = None
                if hasattr(each, "_unsharded_param"):
                    each._unsharded_param.grad = None
            with suppress(AttributeError):  # the first forward pass makes it
                group.comm_ctx.post_forward_order.clear()
        self.reshard()

    def _states(self) -> list[Any]:
        return [module._get_fsdp_state() for module in self._modules]


def _groups_of(state: Any) -> list[Any]:
    if hasattr(state, "_fsdp_param_groups"):
        return state._fsdp_param_groups
    return [] if state._fsdp_param_group is None else [state._fsdp_param_group]
