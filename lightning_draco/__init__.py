"""Train the same model while some ranks or hosts send wrong values."""

from lightning_draco.errors import DracoError

__all__ = ["DracoError"]
