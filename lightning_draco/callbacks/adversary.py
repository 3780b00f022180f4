"""Makes chosen ranks lie, to test a defence."""

import inspect
import random
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor
from typing_extensions import override

from lightning_draco.callbacks import attacks
from lightning_draco.callbacks.base import runtime_of
from lightning_draco.callbacks.sabotage import Sabotage, corrupted, is_attackable
from lightning_draco.compat import zero
from lightning_draco.compat.dtensors import local
from lightning_draco.compat.namespaces import Callback
from lightning_draco.data.seeding import derive_seed
from lightning_draco.report.text import counted
from lightning_draco.runtime import Runtime
from lightning_draco.settings import check_choice, check_integer

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule, Trainer


class Adversary(Callback):
    """Makes ranks send wrong values. Give it to every rank; several can be combined.

    Args:
        attack: ``"reversed_gradient"``, ``"constant"``, ``"gaussian"``, ``"bit_flip"``, ``"nan"``, the colluding
            ``"alie"`` and ``"inner_product"``, or a function from the rank's own ``Tensor[d]`` to what it sends.
        attack_kwargs: Further arguments of the attack.
        colluding: Whether a function is given the honest ranks' messages, ``Tensor[n, d]``, in place of its own.
        count: How many liars are drawn anew at each optimizer step. With no ``ranks`` either, one.
        ranks: The liars, if they are fixed. They count processes, in either view.
        target: ``"gradient"``: the rank's message. ``"protocol"``: false digests and steps, another for each peer, and
            the attack on what it adds to a sum or sends in a repair. ``"metrics"``: synced values and decisions.
            ``"state"``: one of the rank's own weight or optimizer tensors, before the step.
        start_step: The first optimizer step with a lie.
        stop_step: The first step without one again.
        seed: Decides who lies, and an attack's random numbers. Training's own are left alone.
        probability: The chance that a liar does lie at a step, for a fault that comes and goes.
    """

    def __init__(
        self,
        attack: str | Callable[..., Tensor] = "reversed_gradient",
        attack_kwargs: dict[str, Any] | None = None,
        colluding: bool = False,
        count: int | None = None,
        ranks: Sequence[int] | None = None,
        target: Literal["gradient", "protocol", "metrics", "state"] = "gradient",
        start_step: int = 0,
        stop_step: int | None = None,
        seed: int = 0,
        probability: float = 1.0,
    ) -> None:
        check_choice("target", target, ("gradient", "protocol", "metrics", "state"))
        check_integer("start_step", start_step, 0)
        check_integer("seed", seed, 0)
        if not isinstance(probability, int | float) or isinstance(probability, bool):
            raise TypeError(f"`probability` must be a number from 0 to 1, but is {probability!r}.")
        if not 0 <= probability <= 1:
            raise ValueError(f"`probability` must be from 0 to 1, such as 0.05 for 5%, but is {probability}.")
        if stop_step is not None:
            check_integer("stop_step", stop_step, start_step + 1)
        if count is not None and ranks is not None:
            raise ValueError("Pass `count` for liars that are drawn anew, or `ranks` for fixed ones, but not both.")
        if count is not None:
            check_integer("count", count, 0)
        if ranks is not None and (isinstance(ranks, str) or not hasattr(ranks, "__iter__")):
            raise TypeError(f"`ranks` must be a list of ranks, such as `[1]`, but is {ranks!r}.")
        self._ranks = None if ranks is None else list(ranks)
        for rank in self._ranks or ():
            check_integer("ranks", rank, 0)
        self._count = len(set(self._ranks)) if self._ranks is not None else 1 if count is None else count
        self._attack, self._supplied = _resolve(attack, attack_kwargs or {}, colluding)
        self._name = attack if isinstance(attack, str) else getattr(attack, "__name__", type(attack).__name__)
        self._colludes = colluding or self._name in attacks.COLLUDING and isinstance(attack, str)
        if self._colludes and target != "gradient":
            raise ValueError(f"A colluding attack works on gradients, so it can't have `target={target!r}`.")
        self._target = target
        self._start_step = start_step
        self._stop_step = stop_step
        self._seed = seed
        self._probability = probability
        self._corrupted_step: int | None = None

    @property
    @override
    def state_key(self) -> str:
        # Lightning refuses two callbacks with one key, though these keep no state.
        return f"Adversary{id(self)}"

    def liars(self, step: int, world_size: int) -> list[int]:
        """The ranks that lie at an optimizer step."""
        if step < self._start_step or (self._stop_step is not None and step >= self._stop_step):
            return []
        ranks = self._ranks
        if ranks is None:
            ranks = random.Random(derive_seed(self._seed, step)).sample(range(world_size), self._count)
        return sorted(
            {rank for rank in ranks if derive_seed(self._seed, step, rank, "luck") < self._probability * 2**64}
        )

    @override
    def setup(self, trainer: "Trainer", pl_module: "LightningModule", stage: str) -> None:
        runtime = runtime_of(trainer, self)
        layout, allowed = runtime.layout, runtime.settings.max_adversaries
        size = layout.world_size
        if max(self._ranks or [0]) >= size or self._count + self._colludes > size:
            asked = f"`count={self._count}`" if self._ranks is None else f"`ranks={self._ranks}`"
            raise ValueError(f"The `Adversary` has {asked}, but the job has only the ranks 0 to {size - 1}.")
        faulty = self._count if self._ranks is None else layout.count_domains(self._ranks)
        if faulty > allowed and trainer.is_global_zero:
            warnings.warn(
                f"The `Adversary` controls {counted(faulty, runtime.fault_domain)}, more than"
                f" `max_adversaries={allowed}`. Training may stop, or give a wrong model.",
                stacklevel=2,
            )
        if runtime.settings.checks_spots and self._target in ("protocol", "metrics") and trainer.is_global_zero:
            warnings.warn(
                f"Spot checks don't cover `target={self._target!r}`. Training may stop, or give a wrong model or wrong"
                " metrics with no error.",
                stacklevel=2,
            )
        sabotage = Sabotage(
            runtime,
            liars=lambda: self.liars(trainer.global_step, size),
            attack=partial(self._call, trainer, runtime),
            seed=self._seed,
        )
        if self._colludes:
            sabotage.collude()
        elif self._target == "gradient":
            sabotage.corrupt_gradients()
        elif self._target == "protocol":
            sabotage.corrupt_protocol()
        elif self._target == "metrics":
            sabotage.corrupt_metrics()

    @override
    def on_fit_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        if self._colludes and runtime_of(trainer, self).sharded.fsdp:
            raise ValueError(f"`{self._name}` takes whole gradients, which no rank of a sharded job has. Use another.")

    @override
    def on_train_batch_start(
        self, trainer: "Trainer", pl_module: "LightningModule", batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        if self._target != "state" or step == self._corrupted_step:
            return
        self._corrupted_step = step
        runtime = runtime_of(trainer, self)
        if runtime.roster.rank in self.liars(step, runtime.layout.world_size):
            optimizers = (zero.own_part(optimizer) or optimizer for optimizer in trainer.optimizers)
            states = (value for optimizer in optimizers for s in optimizer.state.values() for value in s.values())
            tensors = [t for t in map(local, (*pl_module.parameters(), *states)) if is_attackable(t) and t.dim() > 0]
            victim = random.Random(derive_seed(self._seed, step, "victim")).choice(tensors).detach()
            victim.copy_(corrupted(partial(self._call, trainer, runtime), victim))

    def _call(self, trainer: "Trainer", runtime: Runtime, given: Tensor, like: Tensor) -> Tensor:
        seeder, seed = runtime.seeder, derive_seed(self._seed, trainer.global_step, runtime.roster.rank)
        supplied = {"generator": torch.Generator().manual_seed(seed), "num_liars": self._count}
        # A user's attack may draw from the global generators, which the rest of the step must find untouched.
        state = seeder.get_state()
        lie = self._attack(given, **{name: supplied[name] for name in self._supplied})
        seeder.set_state(state)
        if not isinstance(lie, Tensor) or lie.shape != like.shape:
            found = f"the shape {tuple(lie.shape)}" if isinstance(lie, Tensor) else f"a `{type(lie).__name__}`"
            raise ValueError(
                f"The attack `{self._name}` must return a tensor of shape {tuple(like.shape)}, not {found}."
            )
        return lie.detach().to(like).contiguous()


def _resolve(attack: Any, arguments: dict[str, Any], colluding: bool) -> tuple[Callable[..., Tensor], set[str]]:
    """Return the attack with its arguments, and the names of those that are filled in at each call."""
    if callable(attack):
        # A function may change or keep what it is given. The honest ranks' messages are a copy already.
        return (lambda given: attack(given if colluding else given.clone(), **arguments)), set()
    known = attacks.LONE | attacks.COLLUDING
    check_choice("attack", attack, tuple(known))
    if colluding and attack not in attacks.COLLUDING:
        raise ValueError(f"`attack={attack!r}` doesn't collude. Remove `colluding=True`, which is for functions.")
    supplied = attacks.supplied_arguments(known[attack])
    allowed = [name for name in list(inspect.signature(known[attack]).parameters)[1:] if name not in supplied]
    for name, value in arguments.items():
        if name not in allowed:
            raise ValueError(f"`attack={attack!r}` has no argument {name!r}. It takes: {', '.join(allowed) or 'none'}.")
        if not isinstance(value, Real | None):
            raise TypeError(
                f"`attack_kwargs[{name!r}]` must be a number, but is {value!r}. In YAML, leave it unquoted."
            )
    return partial(known[attack], **arguments), supplied
