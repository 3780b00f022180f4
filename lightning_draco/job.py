"""Everything that one rank needs for one run, put together."""

import os
import socket
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch

from lightning_draco.coding import CyclicCode, RepetitionCode
from lightning_draco.coding.uncoded import Uncoded
from lightning_draco.compat import decisions, internals, loops
from lightning_draco.compat.namespaces import lookup
from lightning_draco.compat.patches import Patches
from lightning_draco.compat.signals import Signals
from lightning_draco.data.seeding import Seeder
from lightning_draco.data.sharding import Sharding
from lightning_draco.exchange.channel import Channel
from lightning_draco.exchange.envelope import Flag
from lightning_draco.exchange.forum import Forum
from lightning_draco.exchange.ledger import Ledger
from lightning_draco.exchange.peer import PeerTopology
from lightning_draco.exchange.roll_call import call_roll, choose_layout
from lightning_draco.exchange.server import ServerTopology
from lightning_draco.exchange.values import Values
from lightning_draco.exchange.vote import Voter
from lightning_draco.probes import Probes
from lightning_draco.settings import Settings
from lightning_draco.state.auditor import Auditor
from lightning_draco.state.checkpoints import Checkpoints
from lightning_draco.step import environment
from lightning_draco.step.stream import Streams
from lightning_draco.step.training import Training


class Job:
    """Built by all ranks together once they are connected. It also serves the loops' hooks that a strategy lacks.

    Attributes:
        sampler_seed: The seed of Lightning's samplers, if it isn't this rank's own.
    """

    def __init__(self, trainer: Any, settings: Settings, probes: Probes, timeout: timedelta) -> None:
        strategy = trainer.strategy
        self.trainer = trainer
        self.settings = settings
        self.patches = Patches()
        self.channel = Channel(timeout, probes)
        facts = environment.gather_facts(trainer, settings, strategy.root_device)
        nodes = call_roll(self.channel, strategy.node_rank, socket.gethostname(), facts)
        self.layout, self.fault_domain = choose_layout(settings, nodes, self.channel.hosts, warn=self.channel.rank == 0)
        self.shard = self.layout.shard_of(self.channel.rank)
        self.ledger = Ledger(self.channel, self.layout, settings.max_adversaries, probes)
        self.forum = Forum(
            self.channel,
            self.layout,
            self.ledger,
            probes,
            lambda: (trainer.current_epoch, trainer.global_step),
            max_adversaries=settings.max_adversaries if settings.defends else 0,
            has_server=settings.server_reason is not None,
        )
        voter = Voter(self.forum)
        self.values = Values(voter, exact=settings.vote == "exact")
        self.auditor = Auditor(strategy, voter, self.values, settings)
        self.checkpoints = Checkpoints(voter, self.values, self.auditor, settings)
        self.seeder = Seeder(0, strategy.root_device)
        self.sampler_seed: int | None = None
        topology = self._make_topology(voter)
        shards = topology.shards if isinstance(topology, ServerTopology) else (self.shard,)
        self.sharding = Sharding(trainer, self.layout, shards, self.seeder, self.values.gather)
        self.streams = Streams(trainer, self.seeder, self.sharding, self.shard)
        self.training = Training(
            trainer,
            settings,
            voter,
            self.values,
            topology,
            seeder=self.seeder,
            sharding=self.sharding,
            streams=self.streams,
        )
        self.is_loading_training_data = False
        self._signals = Signals(
            trainer,
            self.patches,
            on_terminate=lambda: self._raise_flag(Flag.TERMINATE),
            on_requeue=lambda: self._raise_flag(Flag.REQUEUE),
        )

    def _make_topology(self, voter: Voter) -> PeerTopology | ServerTopology:
        settings, layout, strategy = self.settings, self.layout, self.trainer.strategy
        if settings.server_reason is None:
            return PeerTopology(voter, strategy.root_device, torch.distributed.get_backend())
        code: CyclicCode | RepetitionCode | Uncoded
        if settings.code == "repetition":
            code = RepetitionCode(
                layout.world_size,
                settings.max_adversaries,
                vote=settings.vote,
                groups=[group.voters for group in layout.groups],
                spares=[group.spares for group in layout.groups],
            )
        elif settings.code == "cyclic":
            code = CyclicCode(layout.world_size, settings.max_adversaries)
        else:
            code = Uncoded(layout.world_size)
        aggregator = None if settings.aggregator == "mean" else settings.make_aggregator(layout.num_shards)
        return ServerTopology(voter, strategy.root_device, code, aggregator)

    def install(self) -> None:
        """Hook into the Trainer and the process, until ``patches.undo()``."""
        leads_shard = self.layout.lane_of(self.channel.rank) == 0
        loops.install(self.trainer, self, self.patches)
        decisions.install(self.trainer, self.values.gather, self.patches, shard=self.shard, leads_shard=leads_shard)
        self.patches.on_undo(self.training.release)
        is_coded = self.settings.max_adversaries > 0 and self.settings.code != "none"
        if self.trainer.strategy.root_device.type == "cuda" and is_coded and self.settings.vote == "exact":
            environment.make_deterministic(self.patches)

    def settle_random_state(self) -> None:
        """Start all ranks from one random state, so that an unseeded ``random_split`` in ``setup`` is one split."""
        state = {
            name: self.values.settle(f"{name} state", part, blame=False)[0]
            for name, part in self.seeder.get_state().items()
        }
        self.seeder.set_state(state)

    def settle_seeds(self, restored: int | None) -> None:
        """Agree on the run's seed: the option's, else the checkpoint's, else torch's."""
        own_sampler_seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        own = next(seed for seed in (self.settings.seed, restored, torch.initial_seed()) if seed is not None)
        self.seeder.seed, sampler_seed = self.values.settle("seeds", (own, own_sampler_seed), blame=False)[0]
        self.sampler_seed = None if sampler_seed == own_sampler_seed else sampler_seed
        state = self.seeder.get_state()
        self.patches.on_undo(lambda: self.seeder.set_state(state))

    def announce(self) -> None:
        """Print the start-up line."""
        settings, layout = self.settings, self.layout
        loaders = internals.training_loaders(self.trainer).flattened if self.trainer.state.fn == "fit" else [None]
        sizes = [getattr(loader, "batch_size", None) for loader in loaders]
        batch = " + ".join(str(size * layout.num_shards) if size else f"{layout.num_shards} batches" for size in sizes)
        method = {"repetition": "repetition code", "cyclic": "cyclic code", "none": "no code"}[settings.code]
        if settings.aggregator != "mean":
            method += f" with {settings.aggregator_name}"
        topology = "peer topology, no rank is trusted"
        if settings.server_reason is not None:
            topology = f"server topology ({settings.server_reason}), rank 0 and its host are trusted"
        spares = sum(len(group.spares) for group in layout.groups)
        lookup(self.trainer, "utilities.rank_zero:rank_zero_info")(
            f"DRACO: s={settings.max_adversaries}{'' if settings.defends else ' (no defence)'}, fault domain"
            f" '{self.fault_domain}', {method}, {layout.world_size} ranks, {layout.num_shards} shards, {spares} spares,"
            f" global batch {batch}; {topology}."
        )

    def load_data(self, load: Callable[[], None], *, training: bool) -> None:
        """Seed the user's loader hooks, alike on all ranks and in a resumed run."""
        trainer = self.trainer
        interval = trainer.reload_dataloaders_every_n_epochs
        self.seeder.reseed("loaders", training, trainer.current_epoch // interval if interval else 0)
        self.sharding.restart_numbering(training=training)
        before, self.is_loading_training_data = self.is_loading_training_data, training
        try:
            load()
        finally:
            self.is_loading_training_data = before
        self.seeder.reseed("round", *self.sharding.current_round())

    def start_epoch(self, batch: int) -> None:
        """Go on where a resumed epoch left off."""
        self.sharding.position(batch)
        self.training.start_epoch()

    def restart_passes(self) -> None:
        """Number the passes through the training loaders anew."""
        self.sharding.restart_passes()

    def end_epoch(self) -> None:
        """Seed the hooks that end an epoch, whatever the last batch or a rank-0 callback drew."""
        self.seeder.reseed("epoch end", self.trainer.current_epoch)

    def set_fetching(self, is_fetching: bool) -> None:
        """Tell the loaders that it is Lightning that iterates."""
        self.sharding.feed.is_fetching = is_fetching
        if not is_fetching:
            self.streams.end_fetch()

    def start_batch(self) -> None:
        """Seed the transfer hooks."""
        self.streams.start_batch()

    def end_batch(self) -> None:
        """Heal whoever needs it before validation or the next step."""
        self.auditor.audit_if_due()

    def stop_if_signalled(self) -> None:
        """Act on a signal that all ranks have heard of."""
        forum = self.forum
        if forum.agreed_signals & Flag.REQUEUE:
            forum.signals &= ~int(Flag.REQUEUE)
            self._signals.requeue()
            forum.agreed_signals &= ~int(Flag.REQUEUE)
        if forum.agreed_signals & Flag.TERMINATE:
            self._signals.terminate()

    def _raise_flag(self, flag: Flag) -> None:
        self.forum.signals |= int(flag)
