"""Everything that one rank needs for one run, and the one function that builds it."""

import socket
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, cast

import torch

from lightning_draco.compat import decisions, loops, progress
from lightning_draco.compat.fsdp import Fsdp
from lightning_draco.compat.patches import Patches
from lightning_draco.compat.signals import SignalHandlers, can_requeue
from lightning_draco.connection import meeting
from lightning_draco.connection.arrival import job_file
from lightning_draco.connection.connection import Connection
from lightning_draco.data.private import PrivateGenerators
from lightning_draco.data.seeding import Seeder
from lightning_draco.data.sharding import Sharding
from lightning_draco.membership.attendant import Attendant
from lightning_draco.membership.belongings import Belongings
from lightning_draco.membership.lead import Lead
from lightning_draco.membership.muster import Muster
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.alibis import Alibis
from lightning_draco.protocol.faults import FaultLog
from lightning_draco.protocol.handshake import Card, as_text
from lightning_draco.protocol.journal import Journaled
from lightning_draco.protocol.keys import Keys
from lightning_draco.protocol.lanes import Lane
from lightning_draco.protocol.layout import Group, Layout
from lightning_draco.protocol.own_values import OwnValues
from lightning_draco.protocol.placement import choose_layout
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.roster import Roster
from lightning_draco.protocol.signals import Signal, Signals
from lightning_draco.protocol.subsets import Subsets
from lightning_draco.protocol.synced import Synced
from lightning_draco.protocol.values import Values
from lightning_draco.reducers.background import Background
from lightning_draco.reducers.base import Reducer
from lightning_draco.reducers.lane import TorchLane
from lightning_draco.reducers.peer import PeerReducer
from lightning_draco.reducers.server import ServerReducer
from lightning_draco.reducers.slices import SliceVotes
from lightning_draco.reducers.traffic import Traffic
from lightning_draco.reducers.tree import TreeSum
from lightning_draco.report.reporter import Reporter
from lightning_draco.settings import Settings
from lightning_draco.state.auditor import Auditor
from lightning_draco.state.capture import TrainingState
from lightning_draco.state.checkpoints import Checkpoints
from lightning_draco.state.handover import Handover
from lightning_draco.state.healing import Healer
from lightning_draco.state.loading import SliceLoader
from lightning_draco.state.ownership import Ownership
from lightning_draco.state.saving import SliceSaver
from lightning_draco.state.sharing import Sharing
from lightning_draco.step import environment
from lightning_draco.step.averaging import Averaging
from lightning_draco.step.diagnosis import Diagnosis
from lightning_draco.step.inputs import Inputs
from lightning_draco.step.loop import Loop
from lightning_draco.step.passes import RedundantPasses
from lightning_draco.step.record import Record
from lightning_draco.step.refereeing import Gradients, LoggedValues, Rehearsal
from lightning_draco.step.repeater import Repeater
from lightning_draco.step.replay import Replay, StandingIn
from lightning_draco.step.seeds import Seeds
from lightning_draco.step.sharded import Sharded
from lightning_draco.step.spot_checks import SpotChecks
from lightning_draco.step.stream import Streams
from lightning_draco.step.training import Training
from lightning_draco.step.vigil import Vigil
from lightning_draco.timing import Phases
from lightning_draco.topologies import build_topology
from lightning_draco.transport.transport import Transport
from lightning_draco.views.notices import Notices
from lightning_draco.views.view import View

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


@dataclass(frozen=True)
class Runtime:
    """The pieces that the strategy's hooks and our callbacks use. It holds them and does nothing itself.

    Attributes:
        fault_domain: Whether ``max_adversaries`` counts each "host" or each "rank".
        patches: All that the run has changed in the Trainer and the process, until its teardown.
        attendant: Sees to lost ranks, in a job that survives them.
    """

    settings: Settings
    layout: Layout
    fault_domain: str
    roster: Roster
    patches: Patches
    phases: Phases
    transport: Transport
    keys: Keys
    agreement: Agreement
    lane: Lane | None
    presence: Presence
    faults: FaultLog
    reporter: Reporter
    reducer: Reducer
    values: Values
    view: View
    auditor: Auditor
    checkpoints: Checkpoints
    seeder: Seeder
    seeds: Seeds
    generators: PrivateGenerators
    sharding: Sharding
    streams: Streams
    inputs: Inputs
    replay: Replay
    training: Training
    sharded: Sharded
    saver: SliceSaver
    loader: SliceLoader
    attendant: Attendant | None


def build_runtime(
    trainer: "Trainer", settings: Settings, notices: Notices, node: int, timeout: timedelta, standing_in: StandingIn
) -> Runtime:
    """Meet the other ranks, which call this too, and hook into the Trainer."""
    patches = Patches()
    try:
        return _build(trainer, settings, notices, node, timeout, standing_in, patches)
    except BaseException:
        patches.undo()
        raise


def _build(
    trainer: "Trainer",
    settings: Settings,
    notices: Notices,
    node: int,
    timeout: timedelta,
    standing_in: StandingIn,
    patches: Patches,
) -> Runtime:
    device, phases = trainer.strategy.root_device, Phases()
    background, fsdp = Background(device), Fsdp()
    facts, file = environment.gather_facts(trainer, settings, device), None
    if settings.survives_losses:
        file = job_file(trainer)
        facts["the fingerprint of `DRACO_SECRET`"] = file.fingerprint
    connection, cards = meeting.connect(Card(node, socket.gethostname(), facts, environment.identify(device)), timeout)
    transport, arrival = connection.transport, meeting.arrival_of_process()
    roster = Roster(transport.rank, [card.host for card in cards], [card.device for card in cards])
    nodes = [card.node for card in cards]
    layout, fault_domain = choose_layout(settings, nodes, roster.hosts, warn=roster.rank == 0)
    if arrival is not None and file is not None and connection.attendance is None:
        meeting.take_empty_place(connection, arrival, layout, file)
    attendance, entrance = connection.start_run(layout, file), connection.entrance
    shard, roster = layout.shard_of(roster.rank), roster if entrance is None else entrance.roster

    signals = Signals(Signal.TERMINATE | Signal.REQUEUE * can_requeue(trainer) | Signal.MUSTER * (entrance is not None))
    make_lane = partial(_make_lane, connection, layout, nodes, device, patches, timeout)
    topology = build_topology(
        settings,
        layout,
        roster,
        transport,
        make_lane=make_lane,
        background=background,
        signals=signals,
        phases=phases,
        device=device,
        timeout=timeout,
        attendance=attendance,
        nodes=nodes,
    )
    presence, reducer, agreement, circle = topology.presence, topology.reducer, topology.agreement, topology.circle
    keys = Keys(connection.runs, lambda: (trainer.current_epoch, trainer.global_step))
    collectives = topology.collectives
    if entrance is not None:
        collectives = Journaled(collectives, connection.journal, attendance, lambda: None)
        patches.set(collectives, "hook", partial(progress.running_hook, trainer))
    values = Values(collectives, keys, presence, layout, roster.rank)
    lane = topology.lane if isinstance(topology.lane, TorchLane) else None
    traffic = Traffic(lane, background, presence, keys, device, phases)
    slice_votes = None if topology.lanes is None else SliceVotes(topology.lanes, traffic, presence, keys)
    alibis = Alibis(agreement, presence, keys, traffic.take_received)
    values.before_exchange, topology.faults.has_alibi = alibis.compare, alibis.covers
    has_server = settings.server_reason is not None
    reporter = Reporter(roster, layout, trusts_rank_zero=has_server, lead=lambda: attendance.lead)
    topology.faults.add_listener(reporter.record)
    subsets = partial(Subsets, agreement, transport, presence, keys)
    own_values = OwnValues(topology.faults, presence, layout, roster.rank)
    synced = Synced(
        values, subsets(layout), subsets(layout.lane_alone(attendance.lead)), own_values, layout, roster.rank
    )
    view = View(settings, attendance, synced, notices, device)

    seeder = Seeder(0, device)
    seeds = Seeds(settings.seed, seeder, values, patches)
    replicas = circle if settings.redundancy > 1 else Group((roster.rank,), 1)
    generators = PrivateGenerators(
        agreement, presence, keys, seeder, replicas, shard if len(reducer.shards) == 1 else None
    )
    sharding = Sharding(trainer, layout, reducer.shards, seeder, values, generators)
    state = TrainingState(trainer, generators, fsdp, roster.rank)
    ownership = Ownership(has_replicas=settings.code == "repetition")
    healer = Healer(settings, agreement, topology.faults, circle, ownership)
    faults, disputes = topology.faults, topology.disputes
    referees = None if disputes is None else disputes.referees
    auditor = Auditor(
        trainer, settings, state, values, healer, agreement, faults, presence, keys, circle, referees, alibis
    )
    sharing = Sharing(agreement, presence, keys, circle, ownership, has_server=has_server)
    sharded = Sharded(trainer, settings, layout, shard, fsdp, slice_votes, values, auditor, patches)
    saver = SliceSaver(values, traffic, layout, roster.rank)
    checkpoints = Checkpoints(trainer, settings, values, auditor, sharing, presence, roster, topology.witnesses, saver)

    streams, inputs = Streams(trainer, seeder, sharding, shard), Inputs(state, seeder, generators, shard)
    repeater, passes = Repeater(trainer, values, streams, state, seeder), None
    if len(reducer.shards) > 1:
        passes = RedundantPasses(
            repeater, cast(ServerReducer, reducer), values, sharding, streams, state, auditor, inputs
        )
    record = Record(trainer, settings, attendance, state, streams, sharding)
    replay = Replay(
        *(record, repeater, state, sharding, seeder),
        shard=shard,
        device=device,
        standing_in=standing_in,
        shares_buffers=settings.broadcast_buffers,
    )
    spot_checks = None
    if referees is not None and settings.checks_spots:
        vigil = Vigil(trainer, layout, roster.rank, settings.check_every_n_steps, signals, checkpoints.kept)
        faults.add_listener(vigil.note_fault)
        patches.set(reporter, "taint_of", vigil.taint_of)
        has_scaler = getattr(trainer.precision_plugin, "scaler", None) is not None
        spot_checks = SpotChecks(
            cast(PeerReducer, reducer), replay, vigil, referees, agreement, values, faults, auditor, roster, has_scaler
        )
    elif disputes is not None and settings.defends:
        work = {"gradient": Gradients(replay, state, reducer.flat), "metrics": LoggedValues(replay, record, shard)}
        patches.set(disputes, "work", work)
    rehearsal = Rehearsal(replay, is_due=settings.has_few_replicas and spot_checks is None, speaks=roster.rank == 0)
    diagnosis = Diagnosis(settings, agreement, roster, inputs)
    averaging = Averaging(
        reducer, keys, presence, faults, auditor, diagnosis, disputes, spot_checks, rehearsal, slice_votes, alibis
    )
    training = Training(trainer, settings, state, values, averaging, passes, streams, inputs, record, layout.num_shards)

    handlers = SignalHandlers(trainer, signals, values, patches)
    loops.install(trainer, Loop(trainer, seeder, sharding, streams, training, auditor, handlers), patches)
    is_unvoted = settings.defends and settings.code != "repetition"
    decisions.install(trainer, synced, patches, unvoted_code=settings.code if is_unvoted else None)
    is_writer = layout.lane_of(roster.rank) == layout.lane_of(attendance.lead)
    decisions.write_predictions_once(trainer, view.writing, patches, is_writer=is_writer)
    decisions.stop_before_saving(trainer, presence.stop, patches)
    decisions.vote_on_resuming(trainer, checkpoints.choose, patches)
    decisions.heal_before_saving(trainer, checkpoints.healed, patches)
    view.show(trainer, patches)
    sharded.install()

    attendant = None
    if entrance is not None:
        identities = arrival.directory.opening["loggers"] if arrival is not None and attendance.is_new else None
        attendant = Attendant(
            trainer=trainer,
            connection=connection,
            entrance=entrance,
            presence=presence,
            lane=lane,
            sharded=sharded,
            reducer=reducer,
            values=values,
            faults=topology.faults,
            muster=Muster(entrance, transport, attendance, values, keys, signals, reporter),
            lead=Lead(trainer, attendance, roster, checkpoints, identities),
            handover=Handover(agreement, transport, presence, circle),
            belongings=Belongings(
                trainer,
                state,
                sharding,
                generators,
                training,
                auditor,
                ownership,
                alibis,
                synced,
                keys,
                connection.journal,
            ),
            handlers=handlers,
            heartbeat=settings.heartbeat_timeout,
            facts=as_text(facts),
            counts_hosts=fault_domain == "host",
        )
        attendant.install(patches)
        decisions.link_as_lead(trainer, checkpoints.do_as_lead, patches)
    patches.on_undo(keys.stand_still)
    patches.on_undo(training.release)
    patches.on_undo(reducer.release)
    environment.prepare(trainer, settings, device, patches)
    return Runtime(
        settings=settings,
        layout=layout,
        fault_domain=fault_domain,
        roster=roster,
        patches=patches,
        phases=phases,
        transport=transport,
        keys=keys,
        agreement=agreement,
        lane=topology.lane,
        presence=presence,
        faults=topology.faults,
        reporter=reporter,
        reducer=reducer,
        values=values,
        view=view,
        auditor=auditor,
        checkpoints=checkpoints,
        seeder=seeder,
        seeds=seeds,
        generators=generators,
        sharding=sharding,
        streams=streams,
        inputs=inputs,
        replay=replay,
        training=training,
        sharded=sharded,
        saver=saver,
        loader=SliceLoader(fsdp, presence),
        attendant=attendant,
    )


def _make_lane(
    connection: Connection,
    layout: Layout,
    nodes: list[int],
    device: torch.device,
    patches: Patches,
    timeout: timedelta,
    presence: Presence,
) -> TorchLane | None:
    index = layout.lane_of(connection.transport.rank)
    if not presence.attendance.is_broken:
        connection.own_lane = connection.lane_groups(layout.lanes, timeout)[index or 0]
    if index is None or connection.own_lane is None:
        return None
    tree = TreeSum([nodes[rank] for rank in layout.lanes[index]], layout.shard_of(connection.transport.rank))
    patches.on_undo(tree.release)
    lane = TorchLane(layout.lanes[index], connection.own_lane, tree, connection.transport, presence)
    patches.on_undo(lane.release)
    if presence.attendance.is_broken:
        lane.look_out()
    else:
        lane.connect(device)
    return lane
