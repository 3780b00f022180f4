"""Replaced attributes that can be put back."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import wraps
from types import ModuleType
from typing import Any

import torchmetrics

from lightning_draco.compat.functions import replace_function
from lightning_draco.compat.namespaces import NAMESPACES
from lightning_draco.compat.versions import SUPPORTED
from lightning_draco.errors import DracoError


class Patches:
    """Replaces attributes for the length of a run."""

    def __init__(self) -> None:
        self._undo = ExitStack()

    def set(self, owner: Any, name: str, value: Any) -> None:
        """Replace an attribute. It must exist, so that a renamed private name fails at once and not in silence."""
        _require(owner, name)
        if name in vars(owner):
            self._undo.callback(setattr, owner, name, vars(owner)[name])
        else:
            self._undo.callback(delattr, owner, name)
        setattr(owner, name, value)

    def set_option(self, owner: Any, name: str, value: Any) -> None:
        """Like `set`, for one of torch's settings, which its owner keeps elsewhere than in its ``vars``."""
        self._undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)

    def wrap(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        """Replace a method with ``wrapper(original, *args, **kwargs)``."""
        original = _require(owner, name)

        @wraps(original)
        def replacement(*args: Any, **kwargs: Any) -> Any:
            return wrapper(original, *args, **kwargs)

        self.set(owner, name, replacement)

    def wrap_everywhere(self, home: ModuleType, wrappers: Mapping[str, Callable[..., Any]]) -> None:
        """Like `wrap`, for functions of ``home``, and also in each module that has imported them by their names.

        A module that does so later keeps the replacement, which serves each later run too.
        """
        for name, wrapper in wrappers.items():
            self._undo.callback(replace_function(name, _require(home, name), wrapper))

    def on_undo(self, action: Callable[[], object]) -> None:
        """Run ``action`` when the patches are undone."""
        self._undo.callback(action)

    def undo(self) -> None:
        """Put everything back, in reverse order."""
        self._undo.close()


def _require(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError as error:
        label = owner.__name__ if isinstance(owner, type | ModuleType) else type(owner).__name__
        installed = ", ".join(f"{package.__name__} {package.__version__}" for package in (*NAMESPACES, torchmetrics))
        raise DracoError(
            f"`{label}` has no `{name}`, which DRACO has to replace, so the installed version of Lightning or"
            f" torchmetrics isn't supported ({installed}). Install a supported one: a release of Lightning"
            f" `{SUPPORTED}`, and the oldest torchmetrics that lightning-draco allows."
        ) from error
