"""The built-in attacks. Each returns a new vector, and draws only from the generator that it is given."""

import inspect
from collections.abc import Callable
from statistics import NormalDist

import torch
from torch import Tensor

from lightning_draco.digest.payload import bytes_of


def reversed_gradient(own: Tensor, *, scale: float = 100.0) -> Tensor:
    """The paper's first attack: ``-scale`` times the gradient."""
    return -scale * own


def constant(own: Tensor, *, value: float = -100.0) -> Tensor:
    """The paper's second attack: one value everywhere."""
    return torch.full_like(own, value)


def gaussian(own: Tensor, *, generator: torch.Generator, mean: float = 0.0, std: float = 100.0) -> Tensor:
    """Noise in place of the gradient."""
    return (torch.randn(own.shape, generator=generator, device="cpu") * std + mean).to(own)


def bit_flip(own: Tensor, *, generator: torch.Generator, bit: int | None = None) -> Tensor:
    """Flip one bit of one value, as faulty memory would. ``bit`` counts from the lowest; ``None`` draws it."""
    width = 8 * own.element_size()
    if bit is not None and not 0 <= bit < width:
        raise ValueError(f"`bit` must be between 0 and {width - 1} for {own.dtype}, but is {bit}.")
    index, drawn = (int(torch.randint(end, (), generator=generator, device="cpu")) for end in (own.numel(), width))
    position = index * width + (drawn if bit is None else bit)
    flipped = own.to("cpu", copy=True).contiguous()
    bytes_of(flipped)[position // 8] ^= 1 << position % 8
    return flipped.to(own.device)


def nan(own: Tensor) -> Tensor:
    """NaN everywhere."""
    return torch.full_like(own, torch.nan)


def alie(honest: Tensor, *, num_liars: int, z: float | None = None) -> Tensor:
    """A Little Is Enough (Baruch et al. 2019): the honest mean less ``z`` standard deviations.

    By default ``z`` is the largest at which the liars still hide among enough honest ranks for a majority.
    """
    if z is None:
        supporters = max((len(honest) + num_liars) // 2 + 1 - num_liars, 1)
        z = NormalDist().inv_cdf(min(max((len(honest) - supporters) / len(honest), 0.5), 0.999))
    std, mean = torch.std_mean(honest, dim=0, correction=int(len(honest) > 1))
    return mean - z * std


def inner_product(honest: Tensor, *, epsilon: float = 0.1) -> Tensor:
    """Fall of Empires (Xie et al. 2020): ``-epsilon`` times the honest mean."""
    return -epsilon * honest.mean(dim=0)


LONE: dict[str, Callable[..., Tensor]] = {
    attack.__name__: attack for attack in (reversed_gradient, constant, gaussian, bit_flip, nan)
}
COLLUDING: dict[str, Callable[..., Tensor]] = {"alie": alie, "inner_product": inner_product}


def supplied_arguments(attack: Callable[..., Tensor]) -> set[str]:
    """The arguments of a built-in attack that the ``Adversary`` fills in."""
    return {"generator", "num_liars"} & set(inspect.signature(attack).parameters)
