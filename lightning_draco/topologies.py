"""Puts the protocol's pieces together for one of the two topologies. Nothing else asks which one it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta

import torch

from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.attendance import Attendance
from lightning_draco.protocol.collectives import Collectives
from lightning_draco.protocol.disputes import Disputes
from lightning_draco.protocol.faults import FaultLog
from lightning_draco.protocol.lanes import Lane, LaneVote, SoloLane
from lightning_draco.protocol.layout import Group, Layout
from lightning_draco.protocol.peer import PeerCollectives
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.referees import Referees
from lightning_draco.protocol.roster import Roster
from lightning_draco.protocol.server import ServerCollectives
from lightning_draco.protocol.signals import Signals
from lightning_draco.protocol.star import SERVER, Star
from lightning_draco.reducers.background import Background
from lightning_draco.reducers.base import Reducer
from lightning_draco.reducers.peer import PeerReducer
from lightning_draco.reducers.schemes import choose_scheme
from lightning_draco.reducers.server import ServerReducer
from lightning_draco.settings import Settings
from lightning_draco.timing import Phases
from lightning_draco.transport.transport import Transport


@dataclass(frozen=True)
class Topology:
    """How one rank reaches agreement with the others.

    Attributes:
        lane: This rank's lane, if it has one.
        circle: The ranks that hold the same state as this one.
        witnesses: The ranks that write a checkpoint's receipts, and how many of them must agree.
        disputes: Settles what a group can't by itself, where there is no server.
        lanes: Votes on what the lanes have made, likewise.
    """

    presence: Presence
    faults: FaultLog
    agreement: Agreement
    collectives: Collectives
    reducer: Reducer
    lane: Lane | None
    circle: Group
    witnesses: Group
    disputes: Disputes | None = None
    lanes: LaneVote | None = None


def build_topology(
    settings: Settings,
    layout: Layout,
    roster: Roster,
    transport: Transport,
    *,
    make_lane: Callable[[Presence], Lane | None],
    background: Background,
    signals: Signals,
    phases: Phases,
    device: torch.device,
    timeout: timedelta,
    attendance: Attendance,
    nodes: Sequence[int],
) -> Topology:
    """Build the topology that the settings ask for. All ranks call ``make_lane`` together, or none."""
    is_peer, group, everyone = settings.server_reason is None, layout.group_of(roster.rank), range(layout.world_size)
    if is_peer:
        neighbours: Sequence[int] = (*group.members, *layout.lane_mates(roster.rank))
    else:
        neighbours = everyone if roster.rank == SERVER else (SERVER,)
    presence, faults = Presence(transport, roster, neighbours, timeout, attendance), FaultLog(layout)
    agreement = Agreement(transport, presence, faults, signals, roster, phases)
    if is_peer:
        lane = make_lane(presence) if layout.num_shards > 1 else SoloLane()
        lanes = LaneVote(agreement, lane, layout, faults, signals, roster, phases)
        disputes = Disputes(agreement, faults, Referees(attendance, nodes, settings.max_adversaries), roster)
        collectives: Collectives = PeerCollectives(agreement, lanes, disputes, layout, roster)
        reducer: Reducer = PeerReducer(
            agreement, lanes, disputes, lane, layout, background, settings.bucket_bytes, device, phases
        )
        return Topology(
            presence, faults, agreement, collectives, reducer, lane, group, layout.groups[0], disputes, lanes
        )
    circles, strays = _circles(settings, layout), settings.max_adversaries if settings.defends else 0
    star = Star(agreement, layout, faults, signals, roster, phases, max_strays=strays, circles=circles)
    collectives = ServerCollectives(agreement, star, layout, roster, jury=circles[0], exact=settings.vote == "exact")
    reducer = ServerReducer(agreement, star, layout, choose_scheme(settings, layout), device, phases)
    circle = next(circle for circle in circles if roster.rank in circle.members)
    first = tuple(everyone[: 2 * settings.max_adversaries + 1])
    witnesses = Group(first, len(first) // 2 + 1)
    return Topology(presence, faults, agreement, collectives, reducer, None, circle, witnesses)


def _circles(settings: Settings, layout: Layout) -> Sequence[Group]:
    """With no groups, all ranks hold the same model, and follow those that compute shard 0 under the cyclic code."""
    if settings.code == "repetition":
        return layout.groups
    size = layout.world_size
    faulty = min(settings.max_adversaries, (size - 1) // 2)
    return (Group((SERVER, *range(size - 2 * faulty, size)), faulty + 1, tuple(range(1, size - 2 * faulty))),)
