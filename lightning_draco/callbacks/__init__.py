"""Callbacks that watch a run, or meddle with it."""

from lightning_draco.callbacks.adversary import Adversary
from lightning_draco.callbacks.fault_monitor import FaultMonitor
from lightning_draco.callbacks.phase_timer import PhaseTimer

__all__ = ["Adversary", "FaultMonitor", "PhaseTimer"]
