"""Compares the ranks' state, and heals a rank that is outvoted."""

import warnings
from collections import Counter
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from lightning_draco.errors import DracoError
from lightning_draco.exchange import codec
from lightning_draco.exchange.layout import Group
from lightning_draco.exchange.payload import NOTHING, Claim, Payload
from lightning_draco.exchange.values import Values
from lightning_draco.exchange.vote import NoQuorumError, Voter
from lightning_draco.probes import Fault, Kind
from lightning_draco.settings import Settings


class Auditor:
    """Keeps weights, buffers, and optimizer, scheduler and scaler state equal on all ranks.

    Attributes:
        groups: Whose state counts in the end: every group's on the peer topology, and the server's alone otherwise.
    """

    def __init__(self, strategy: Any, voter: Voter, values: Values, settings: Settings) -> None:
        self._strategy = strategy
        self._voter = voter
        self._values = values
        self._forum = voter.forum
        self._settings = settings
        # On unlike hardware an honest optimizer step differs in its last bits: that is healed, but is no fault.
        self._blame: Kind | None = "state" if settings.vote == "exact" else None
        self._last_step = 0
        layout = self._forum.layout
        self.groups = (Group((0,), tuple(range(1, layout.world_size))),) if self._forum.has_server else layout.groups
        # Where honest ranks hold the same bits, they can outvote a server whose state has rotted, too.
        self._jury: tuple[Group, ...] = ()
        if self._forum.has_server and settings.vote == "exact":
            ranks, size = tuple(range(layout.world_size)), 2 * settings.max_adversaries + 1
            if settings.code == "repetition":
                self._jury = layout.groups
            elif size <= len(ranks):
                self._jury = (Group(ranks[:size], ranks[size:]),)

    def settle_initial_weights(self) -> None:
        """Give all ranks the weights that nearly all of them hold, or else rank 0's, as DDP does."""
        module = self._strategy.lightning_module
        live = {"parameters": dict(module.named_parameters()), "buffers": dict(module.named_buffers())}
        settled, outvoted = self._values.settle("initial weights", live, blame=True)
        if settled is not live:
            self._overwrite_parameters(live["parameters"], settled["parameters"])
            self._overwrite_buffers(settled["buffers"])
        if outvoted and self._voter.rank == 0:
            warnings.warn(
                "Rank 0's initial weights were outvoted and replaced: the other ranks agree on different ones. If the"
                " script loads or changes weights on rank 0 only, stop the run and do that on every rank.",
                stacklevel=2,
            )

    def sync_buffers(self) -> None:
        """Give all ranks shard 0's buffers, as DDP does before each forward pass."""
        buffers = dict(self._strategy.lightning_module.named_buffers())
        if buffers:
            source = self._forum.layout.groups[0] if self._settings.vote == "exact" else Group((0,))
            voted = self._adopt("buffers", buffers, [source])
            if voted is not buffers:
                self._overwrite_buffers(voted)

    def audit(self) -> None:
        """Compare the state of all ranks, and heal those that are outvoted."""
        self._last_step = self._strategy.lightning_module.global_step
        if self._settings.max_adversaries > 0:
            live, voted = self._state(), None
            if self._jury:
                with suppress(NoQuorumError):
                    voted = self._values.adopt("audit of the server", live, self._jury, self._blame)[0]
            if voted is None:
                voted = self._adopt("audit", live, self.groups)
            if voted is not live:
                self._overwrite(voted)

    def audit_if_due(self) -> None:
        """After a batch: hold the audits that outvoted ranks asked for, and the regular one."""
        if self._voter.audit_peers:
            self._audit_on_request()
        interval = self._settings.audit_every_n_steps
        if self._strategy.lightning_module.global_step // interval != self._last_step // interval:
            self.audit()

    def _adopt(self, label: str, value: Any, groups: Any) -> Any:
        try:
            return self._values.adopt(label, value, groups, self._blame)[0]
        except NoQuorumError as error:
            cause = (
                "The state was changed outside the optimizer from what only one rank or shard has, such as a"
                " scheduler stepped on a metric without `sync_dist=True`, a parameter updated from the batch (make it a"
                " buffer) or a change on rank 0 only; or more than `max_adversaries` ranks are faulty."
            )
            raise self._forum.fail(DracoError(f"{error} {cause}")) from None

    def _audit_on_request(self) -> None:
        """An audit between pairs of ranks, each of which heard the request from the other in person."""
        voter, channel = self._voter, self._forum.channel
        peers, asked = dict(sorted(voter.audit_peers.items())), voter.wants_audit
        voter.audit_peers, voter.wants_audit = {}, False
        opaque: list[Any] = []
        with self._forum.probes.phase("encode"):
            own = codec.encode(self._state(), opaque)
            digest = Payload([own.claim.length.to_bytes(8, "little"), own.claim.digest]).data
        replies = {peer: torch.zeros_like(digest) for peer in peers}
        channel.transfer(dict.fromkeys(peers, digest), replies, "in an audit")
        claims = {peer: reply.numpy().tobytes() for peer, reply in replies.items()}
        heard = {peer: Claim(int.from_bytes(data[:8], "little"), data[8:]) for peer, data in claims.items()}
        group = self.groups[0] if self._forum.has_server else self._forum.layout.group_of(voter.rank)
        votes = Counter(claim for rank, claim in (heard | {voter.rank: own.claim}).items() if rank in group.voters)
        right = next((claim for claim, count in votes.items() if count >= group.quorum), None)
        want = right if asked and right is not None and right != own.claim else NOTHING
        if self._blame is not None and want != NOTHING:
            self._forum.ledger.witness(Fault(voter.rank, self._blame, max(peers.values())))
        healed = None
        for peer, step in peers.items():
            if heard[peer] == own.claim:
                continue
            # A rank that was asked had the winning gradient, and the asker is a proven suspect.
            if self._blame is not None and not asked:
                self._forum.ledger.witness(Fault(peer, self._blame, step))
            data = voter.trade(peer, own, want if healed is None and heard[peer] == want else NOTHING, step)
            healed = healed if data is None else data
        if healed is not None:
            self._overwrite(codec.decode(healed, opaque))

    def _state(self) -> dict[str, Any]:
        strategy = self._strategy
        is_fitting = strategy.lightning_module.trainer.state.fn == "fit"
        return {
            "parameters": self._parameters(),
            "optimizers": [_state_of(optimizer) for optimizer in strategy.optimizers if is_fitting],
            "schedulers": [config.scheduler.state_dict() for config in strategy.lr_scheduler_configs if is_fitting],
            "precision": strategy.precision_plugin.state_dict(),
        }

    def _parameters(self) -> dict[str, Tensor]:
        """The module's parameters, and any others that an optimizer trains, such as a callback's."""
        named = dict(self._strategy.lightning_module.named_parameters())
        known = set(map(id, named.values()))
        groups = (group for optimizer in self._strategy.optimizers for group in optimizer.param_groups)
        others = (parameter for group in groups for parameter in group["params"] if id(parameter) not in known)
        return named | {f"<optimized {index}>": parameter for index, parameter in enumerate(others)}

    def _overwrite(self, state: dict[str, Any]) -> None:
        strategy = self._strategy
        self._overwrite_parameters(self._parameters(), state["parameters"])
        # `Optimizer.load_state_dict` would cast the state to its parameter's dtype, and so change its bits.
        for optimizer, groups in zip(strategy.optimizers, state["optimizers"], strict=False):
            for group, (options, states) in zip(optimizer.param_groups, groups, strict=True):
                group.update({name: _merge(group.get(name), value, None) for name, value in options.items()})
                for parameter, voted in zip(group["params"], states, strict=True):
                    merged = _merge(optimizer.state.pop(parameter, {}), dict(voted), parameter.device)
                    if merged:
                        optimizer.state[parameter] = merged
        for config, voted in zip(strategy.lr_scheduler_configs, state["schedulers"], strict=False):
            config.scheduler.load_state_dict(voted)
        if state["precision"]:
            strategy.precision_plugin.load_state_dict(state["precision"])

    @torch.no_grad()
    def _overwrite_parameters(self, live: dict[str, Tensor], voted: dict[str, Tensor]) -> None:
        if {name: value.shape for name, value in live.items()} != {name: value.shape for name, value in voted.items()}:
            message = f"Rank {self._voter.rank} has other parameters than its peers. Build the same model on all ranks."
            raise self._forum.fail(DracoError(message))
        for name, parameter in live.items():
            parameter.copy_(voted[name])

    def _overwrite_buffers(self, voted: dict[str, Tensor]) -> None:
        module = self._strategy.lightning_module
        for name, value in voted.items():
            path, _, attribute = name.rpartition(".")
            owner = module.get_submodule(path)
            live = getattr(owner, attribute, None)
            if (merged := _merge(live, value, self._strategy.root_device)) is not live:
                setattr(owner, attribute, merged)


def _state_of(optimizer: torch.optim.Optimizer) -> list[tuple[dict[str, Any], list[Any]]]:
    return [
        (
            {name: value for name, value in sorted(group.items()) if name != "params"},
            [sorted(optimizer.state.get(parameter, {}).items()) for parameter in group["params"]],
        )
        for group in optimizer.param_groups
    ]


def _merge(live: Any, voted: Any, device: torch.device | None) -> Any:
    """Return ``voted``, in ``live``'s own tensors where they fit, since other objects may refer to those."""
    if isinstance(voted, dict) and isinstance(live, dict):
        return {name: _merge(live.get(name), value, device) for name, value in voted.items()}
    if isinstance(voted, list):
        return [_merge(None, value, device) for value in voted]
    if not isinstance(voted, Tensor) or voted is live:
        return voted
    if not isinstance(live, Tensor):
        return voted.to(device) if voted.dim() else voted
    # An expanded tensor has several elements in one place.
    fits = (live.shape, live.dtype) == (voted.shape, voted.dtype) and not live.is_sparse and 0 not in live.stride()
    if not fits:
        with torch.inference_mode(False):
            return voted.to(live.device, copy=True)
    with torch.inference_mode(live.is_inference()), torch.no_grad():
        return live.copy_(voted)
