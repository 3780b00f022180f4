"""Sets up what a script sees of the job. Most of that outlasts the run, as DDP's process group does."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import torch
import torch.distributed as dist
from torch.distributed import distributed_c10d

from lightning_draco.compat import metrics, numbering, process_groups
from lightning_draco.compat.callers import place_of_call
from lightning_draco.compat.patches import Patches
from lightning_draco.protocol.attendance import Attendance
from lightning_draco.protocol.synced import Synced
from lightning_draco.settings import Settings
from lightning_draco.views import object_lists
from lightning_draco.views.group import ShardGroup, members_of
from lightning_draco.views.notices import Notices
from lightning_draco.views.syncing import Syncing
from lightning_draco.views.watch import Watch

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

# Undone when the next distributed run starts, or the process group is destroyed. None of it may refer to a Trainer,
# which the script may want to free.
_lasting = Patches()
# The groups that scripts still hold.
_groups: WeakSet[ShardGroup] = WeakSet()


class View:
    """One of the two views, for one run.

    Attributes:
        syncing: Lightning's collectives.
        watch: Knows when a step is running.
    """

    def __init__(
        self, settings: Settings, attendance: Attendance, synced: Synced, notices: Notices, device: torch.device
    ) -> None:
        layout, rank = attendance.layout, attendance.rank
        self._attendance = attendance
        self._has_replicas = settings.num_lanes > 1
        # Without replicas, the processes are the DDP job.
        self._shows_lane = settings.view == "ddp" and self._has_replicas
        self._synced = synced
        self._notices = notices
        self._naming = metrics.Naming()
        self._lane = ShardGroup(synced, synced.everyone, dist.get_backend())
        processes = list(layout.lanes[layout.lane_of(rank) or 0])
        processes[synced.shard] = rank  # a spare takes the place of the one that it follows
        self._ranks_of_lane = synced.everyone if self._shows_lane else processes
        sources = layout.lanes[0] if self._shows_lane else range(layout.world_size)
        is_guarded = settings.max_adversaries > 0 and not self._has_replicas
        self.syncing = Syncing(synced, self._naming, sources, device, guards_gradients=is_guarded)
        self.watch = Watch(settings, notices, attendance, synced.barrier)

    def show(self, trainer: "Trainer", patches: Patches) -> None:
        """Put the view in place. ``patches`` takes what ends with the run."""
        _lasting.undo()
        numbering.before_distributed_runs(_lasting.undo, _lasting)
        _lasting.wrap_everywhere(distributed_c10d, {"destroy_process_group": _destroy})
        _lasting.on_undo(process_groups.register_group(self._lane, self._ranks_of_lane))
        metrics.name_logged_values(trainer, self._naming, patches)
        # After a run in the default view, a script may well split its data by process.
        metrics.sync_torchmetrics(self._synced, self._naming, members_of, _lasting if self._shows_lane else patches)
        if self._has_replicas:
            numbering.watch_devices(trainer, self._notices.note_devices, patches)
        if self._shows_lane:
            self._show_lane(trainer, patches)
        elif self._has_replicas:
            self.watch.watch_numbers(_lasting)
            self.watch.watch_environment(patches)
        self.watch.watch_collectives(_lasting)
        if self._attendance.is_broken:
            numbering.wait_for_data_by(trainer, self._synced.barrier, patches)

    def give_lane_to_batch_norms(self, module: torch.nn.Module, patches: Patches) -> None:
        """Have each ``SyncBatchNorm`` that has no group of its own count every shard once."""
        for layer in module.modules() if self._has_replicas else ():
            if isinstance(layer, torch.nn.SyncBatchNorm) and layer.process_group in (None, dist.group.WORLD):
                patches.set(layer, "process_group", self._lane)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Around a prediction writer, which only one lane runs."""
        if not self._has_replicas:
            yield
            return
        with self._synced.first_lane_alone(), self.watch.writer():
            yield

    def _show_lane(self, trainer: "Trainer", patches: Patches) -> None:
        lane, processes = self._lane, dist.group.WORLD

        def new_group(ranks: Sequence[int] | None, is_sorted: bool) -> Any:
            members = list(lane.members if ranks is None else sorted(ranks) if is_sorted else ranks)
            if len(set(members)) < len(members) or not set(members) <= set(lane.members):
                raise ValueError(
                    f"`new_group` at {place_of_call()} is given the ranks {members}, but the script sees a job with the"
                    f" ranks 0 to {lane.size() - 1}. Count them by `trainer.world_size`."
                )
            if lane.rank() not in members:
                return dist.GroupMember.NON_GROUP_MEMBER
            return keep(lane.subgroup(members))

        def keep(group: ShardGroup) -> ShardGroup:
            _groups.add(group)
            _lasting.on_undo(process_groups.register_group(group, group.members))
            return group

        for group in [group for group in _groups if group.move_to(self._synced)]:
            keep(group)
        _groups.add(lane)
        _lasting.on_undo(process_groups.make_default(lane))
        process_groups.make_groups_by(new_group, lambda: dist.group.WORLD is lane, _lasting)
        process_groups.refuse_pickles(lambda group: isinstance(group or dist.group.WORLD, ShardGroup), _lasting)
        _lasting.wrap_everywhere(distributed_c10d, object_lists.WRAPPERS)
        numbering.wait_for_data_in(trainer, processes, patches)
        # Not for longer than the run: a launcher's variables tell the next Trainer which process it is in.
        _set_variables(patches, RANK=lane.rank(), WORLD_SIZE=lane.size())
        if "GLOBAL_RANK" in os.environ:
            _set_variables(patches, GLOBAL_RANK=lane.rank())


def _set_variables(patches: Patches, **variables: int) -> None:
    for name, value in variables.items():
        before = os.environ.get(name)
        patches.on_undo(
            partial(os.environ.pop, name, None) if before is None else partial(os.environ.update, {name: before})
        )
        os.environ[name] = str(value)


def _destroy(original: Callable[..., None], group: Any = None) -> None:
    if group is None or group is dist.group.WORLD:
        _lasting.undo()
        original()
    elif not isinstance(group, ShardGroup):  # one of ours holds nothing to free
        original(group)
