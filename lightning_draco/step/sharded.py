"""Finds out how a script shards its model and its optimizers, and leads their traffic through the lane and the vote."""

import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.optim import Optimizer

from lightning_draco.compat import fsdp, zero
from lightning_draco.compat.dtensors import dim_of, is_sliced, local
from lightning_draco.compat.notes import add_note
from lightning_draco.compat.patches import Patches
from lightning_draco.data.seeding import derive_seed
from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.values import Values
from lightning_draco.reducers.slices import SliceVotes
from lightning_draco.settings import Settings
from lightning_draco.state.auditor import Auditor
from lightning_draco.state.files import has_stock_files
from lightning_draco.state.slices import Cut
from lightning_draco.step import meta
from lightning_draco.views.group import ShardGroup

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

_USE_FSDP2 = (
    'Call FSDP2\'s `fully_shard(module, mesh=self.device_mesh["data_parallel"])` in `configure_model`, under'
    ' `strategy="draco_ddp"`.'
)
_USE_THE_MESH = 'Pass `mesh=self.device_mesh["data_parallel"]`, which is this rank\'s lane.'


def explain(error: BaseException) -> None:
    """Add the way out to the error of a script that saves by itself."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__))
    if isinstance(error, TypeError) and "torch.distributed.checkpoint.state_dict_saver" in modules:
        add_note(
            error,
            "DRACO: `torch.distributed.checkpoint.save` sends pickles, and each lane would write the same files. Call"
            " `trainer.save_checkpoint`, with `DracoStrategy(save_distributed_checkpoint=True)`.",
        )


@dataclass
class Sharded:
    """A job whose script shards nothing passes through here unchanged.

    Attributes:
        fsdp: The sharded parts of the model, once it has been taken over.
        votes: ``None`` where there is a server.
    """

    trainer: "Trainer"
    settings: Settings
    layout: Layout
    shard: int
    fsdp: fsdp.Fsdp
    votes: SliceVotes | None
    values: Values
    auditor: Auditor
    patches: Patches
    _has_model: bool = False

    def install(self) -> None:
        """Watch ``configure_model``, and give it ``self.device_mesh`` if the job can be sharded."""
        if fsdp.configures_model(self.trainer):
            fsdp.configure_inside(self.trainer, self._configuring, self.patches)
            if self._obstacle is None and fsdp.TAKES_OWN_COLLECTIVES:
                fsdp.offer_mesh(self.trainer, self.layout.num_shards, self.patches)

    @contextmanager
    def _configuring(self) -> Iterator[None]:
        module = self.trainer.lightning_module
        self._find_slices()
        if module.device_mesh is not None:
            # Once the weights are cut, no rank has all of rank 0's to hand round.
            tensors = dict(chain(module.named_parameters(), module.named_buffers()))
            is_ready = not any(map(torch.nn.parameter.is_lazy, tensors.values()))
            real = [name for name, tensor in tensors.items() if not tensor.is_meta]
            if self.values.is_shared("the layers before sharding", (is_ready, real)) and is_ready:
                self.auditor.settle_initial_weights()
        try:
            yield
        except (TypeError, AttributeError) as error:
            names = (frame.f_code.co_names for frame, _ in traceback.walk_tb(error.__traceback__))
            if "NoneType" in str(error) and any("device_mesh" in each for each in names):
                self._require_fsdp("`configure_model` reads `self.device_mesh`", error)
            raise
        except KeyError as error:
            if any(isinstance(each, ShardGroup) for each in error.args):  # an old torch can't make a mesh of it
                self._require_fsdp("`configure_model` makes a mesh", error)
            raise
        except RuntimeError as error:
            if "bigger than default world size" not in str(error):
                raise
            raise ValueError(
                f"A mesh can't span lanes: each has {self.layout.num_shards} of the {self.layout.world_size} ranks, and"
                f" is a whole job. {_USE_THE_MESH}"
            ) from error

    def take_model(self) -> None:
        """The script has built and sharded its model. Only the first call of a run counts."""
        if self._has_model:
            return
        self._has_model, module = True, self.trainer.lightning_module
        self._refuse_other_kinds()
        if self.settings.save_distributed_checkpoint and not has_stock_files(self.trainer.strategy.checkpoint_io):
            raise ValueError("A sharded checkpoint takes no `CheckpointIO` plugin. Remove that, or save plain files.")
        self._find_slices()
        managed = set(map(id, self.fsdp.parameters()))
        for name, tensor in chain(module.named_parameters(), module.named_buffers()):
            if is_sliced(tensor) and id(tensor) not in managed:
                raise ValueError(
                    f"`{name}` is a `DTensor` that FSDP2 doesn't manage, so no vote covers it. {_USE_FSDP2}"
                )
        if self.settings.obstacle_to_sharding is None and fsdp.program_may_shard():
            meta.check_attributes(module, is_sharded=bool(self.fsdp))
        if self.fsdp:
            self._take_fsdp()

    def take_optimizers(self) -> None:
        """The script has made its optimizers."""
        for optimizer in self.trainer.optimizers:
            kind = type(optimizer)
            if zero.own_part(optimizer) is not None:
                self._take_zero(optimizer)
            elif kind.__module__.startswith(("torch.distributed", "deepspeed.runtime")) or hasattr(
                optimizer, "consolidate_state_dict"
            ):
                raise ValueError(
                    f"This `{kind.__name__}` sends weights past the vote. Use the plain optimizer, or torch's"
                    ' `ZeroRedundancyOptimizer` with `overlap_with_ddp=False` under `strategy="draco_ddp"`.'
                )

    def check_gathered(self, batch_idx: int) -> None:
        """Warn of gathered weights that differ from their slices. That reads them all, so it grows rare in an epoch."""
        if batch_idx.bit_count() != 1 or not (slices := self.fsdp.gathered()):
            return
        for name, whole in self.trainer.lightning_module.named_parameters():
            if (sliced := slices.get(whole)) is None or type(whole) is not torch.nn.Parameter:
                continue
            cut, place = Cut(tuple(whole.shape), whole.dtype, dim_of(sliced)), (self.shard, self.layout.num_shards)
            if cut.is_on(*place) and not cut.part(whole.detach(), *place).equal(local(sliced).to(whole)):
                warnings.warn(
                    f"`{name}` is still gathered from a pass with no backward, and differs from its slices. Passes use"
                    " the gathered copy, but checkpoints and audits don't, and validation drops it. Call `reshard()` on"
                    " that sharded module after its forward pass.",
                    stacklevel=2,
                )
                return

    def end_evaluation_step(self) -> None:
        """FSDP2 would keep the root's gathered weights for the next pass, however wrong they are."""
        self.fsdp.reshard()
        self.values.before_exchange()

    def reset(self) -> None:
        """The run is over, or this rank has dropped out, perhaps in the middle of a pass."""
        self.fsdp.reset()
        if self.votes is not None:
            self.votes.traffic.forget()

    def _find_slices(self) -> None:
        self.fsdp.find(self.trainer.lightning_module)
        self.fsdp.reshard()

    def _refuse_other_kinds(self) -> None:
        module, plugin = self.trainer.lightning_module, type(self.trainer.precision_plugin).__name__
        if plugin == "FSDPPrecision" or any(isinstance(each, FullyShardedDataParallel) for each in module.modules()):
            raise ValueError(f"FSDP1 (`FullyShardedDataParallel`) sends weights past the vote. {_USE_FSDP2}")
        is_engine = any(type(each).__module__.startswith("deepspeed.runtime") for each in module.modules())
        if plugin == "DeepSpeedPrecision" or is_engine or any(hasattr(each, "ds_id") for each in module.parameters()):
            raise ValueError(f"DeepSpeed sends weights and gradients past the vote. {_USE_FSDP2}")

    def _take_fsdp(self) -> None:
        votes = self._require_fsdp("The model is sharded")
        meshes = (*self.fsdp.meshes(), *(each.device_mesh for each in self.fsdp.parameters()))  # type: ignore[attr-defined]
        for mesh in {id(each): each for each in meshes}.values():
            self._check_mesh(mesh)
            fsdp.hold_group(mesh)

        def gather(whole: Tensor, own: Tensor) -> None:
            if not fsdp.is_in_step(self.trainer):
                votes.require_whole_lane()
            votes.traffic.gather(whole, own)

        self.fsdp.route(gather, votes.traffic.add_up, self.patches)
        # On a GPU, torch gives each slice its own random numbers. On the CPU all shards would draw the same ones.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive_seed(int(torch.randint(1 << 62, (), device="cpu")), self.shard))
            meta.materialize(self.trainer.lightning_module, self.trainer.strategy.root_device)

    def _check_mesh(self, mesh: DeviceMesh) -> None:
        if mesh.ndim != 1:
            raise ValueError(
                f"The model is sharded over a mesh of the shape {tuple(mesh.shape)}, but DRACO takes one dimension: no"
                f" tensor parallelism, no hybrid sharding and no number for `reshard_after_forward`. {_USE_THE_MESH}"
            )
        if not self._is_lane(mesh.get_group()):
            raise ValueError(
                f"The model is sharded over the ranks {mesh.mesh.tolist()}, which aren't one lane of"
                f" {self.layout.num_shards}. A mesh that was made before `fit` counts all processes. {_USE_THE_MESH}"
            )

    def _take_zero(self, optimizer: Optimizer) -> None:
        votes = self._require_possible("`ZeroRedundancyOptimizer` shards its state")
        if not self._is_lane(optimizer.process_group):  # type: ignore[attr-defined]
            raise ValueError("`ZeroRedundancyOptimizer` must span one whole lane. Leave its `process_group` at `None`.")
        if any(map(is_sliced, chain(*zero.partition(optimizer)))):
            raise ValueError("FSDP2 shards the optimizer's state already. Use the plain optimizer, and not ZeRO.")
        zero.route(optimizer, votes.share_weights, partial(self.values.gather, "optimizer state"), self.patches)

    def _is_lane(self, group: torch.distributed.ProcessGroup) -> bool:
        is_voted = isinstance(group, ShardGroup) or len(self.layout.lanes) == 1
        return is_voted and (group.size(), group.rank()) == (self.layout.num_shards, self.shard)

    def _require_fsdp(self, deed: str, cause: Exception | None = None) -> SliceVotes:
        votes = self._require_possible(deed, cause)
        if not fsdp.TAKES_OWN_COLLECTIVES:
            raise ValueError(f"{deed}, which takes torch 2.9 or later. Upgrade from {torch.__version__}.") from cause
        return votes

    def _require_possible(self, deed: str, cause: Exception | None = None) -> SliceVotes:
        if (obstacle := self._obstacle) is not None or self.votes is None:
            raise ValueError(f"{deed}, but this job can't be sharded: {obstacle}") from cause
        return self.votes

    @property
    def _obstacle(self) -> str | None:
        layout = self.layout
        if self.settings.obstacle_to_sharding is None and layout.num_spares:
            return (
                f"its {layout.world_size} ranks leave {layout.num_spares} in no lane, with nobody to gather weights"
                f" from. Use a multiple of {len(layout.lanes)} ranks, or of equal hosts."
            )
        return self.settings.obstacle_to_sharding
