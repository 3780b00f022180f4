"""The cyclic code, made to work in floating point. `docs/cyclic-code.md` explains the numerics."""

from lightning_draco.coding.cyclic.code import CyclicCode
from lightning_draco.coding.cyclic.encoder import CyclicEncoder

__all__ = ["CyclicCode", "CyclicEncoder"]
