"""The paper's allocation, encoders and decoder: tensors in, tensors out, with no Lightning and no process group."""

from lightning_draco.coding.base import Code, Decoded
from lightning_draco.coding.cyclic import CyclicCode
from lightning_draco.coding.repetition import RepetitionCode

__all__ = ["Code", "CyclicCode", "Decoded", "RepetitionCode"]
