"""Train the same model while some ranks or hosts send wrong values.

Importing the package registers the strategies ``"draco"`` and ``"draco_cyclic"``.
"""

from lightning_draco._version import __version__ as __version__
from lightning_draco.callbacks import Adversary, FaultMonitor, PhaseTimer
from lightning_draco.data.datamodule import RedundantDataModule
from lightning_draco.errors import DracoError
from lightning_draco.strategy import DracoStrategy

__all__ = ["Adversary", "DracoError", "DracoStrategy", "FaultMonitor", "PhaseTimer", "RedundantDataModule"]
