"""Which versions of Lightning the rest of ``compat`` is written for."""

from types import ModuleType

from lightning_draco.errors import DracoError

# pyproject.toml holds `pytorch-lightning` to this too, but pip knows of no limit on `lightning`, which is optional.
# Before 2.6 a Trainer has no `weights_only`, and would unpickle freely a checkpoint that a faulty rank wrote.
_MAJOR, _MINOR = 2, 6
SUPPORTED = f">={_MAJOR}.{_MINOR}.0,<{_MAJOR}.{_MINOR + 1}"

_PACKAGES = {"pytorch_lightning": "pytorch-lightning", "lightning.pytorch": "lightning"}


def describe(namespace: ModuleType) -> str:
    """The package that a namespace comes from, as pip names it, and its version."""
    return f"{_PACKAGES[namespace.__name__]} {namespace.__version__}"


def check_version(namespace: ModuleType) -> None:
    """Refuse a Trainer's namespace whose version isn't supported."""
    if not namespace.__version__.startswith(f"{_MAJOR}.{_MINOR}."):
        raise DracoError(
            f"This Trainer comes from {describe(namespace)}, but DRACO needs Lightning {_MAJOR}.{_MINOR}."
            f' Run `pip install "{_PACKAGES[namespace.__name__]}{SUPPORTED}"` on every node.'
        )
