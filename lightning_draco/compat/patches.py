"""Replaced attributes that can be put back."""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial, wraps
from types import ModuleType
from typing import Any

import torchmetrics

from lightning_draco.compat.namespaces import NAMESPACES
from lightning_draco.compat.versions import SUPPORTED
from lightning_draco.errors import DracoError

_REPLACED: dict[object, "_Replaced"] = {}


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
        replaced = {name: _Replaced.of(_require(home, name)) for name in wrappers}
        for name, each in replaced.items():
            each.wrappers.append(wrappers[name])
            self._undo.callback(each.wrappers.pop)
        for module in list(sys.modules.values()):
            # Any other way to look would load a lazy module.
            names = object.__getattribute__(module, "__dict__") if issubclass(type(module), ModuleType) else {}
            for name in replaced.keys() & names.keys():
                if names[name] is replaced[name].original:
                    self._undo.callback(names.__setitem__, name, names[name])
                    names[name] = replaced[name].replacement

    def on_undo(self, action: Callable[[], object]) -> None:
        """Run ``action`` when the patches are undone."""
        self._undo.callback(action)

    def undo(self) -> None:
        """Put everything back, in reverse order."""
        self._undo.close()


class _Replaced:
    """The one replacement that a function ever gets. It calls the ``wrappers`` of the moment, the latest first."""

    def __init__(self, original: Callable[..., Any]) -> None:
        self.original = original
        wrappers: list[Callable[..., Any]] = []
        self.wrappers = wrappers

        @wraps(original)
        def replacement(*args: Any, **kwargs: Any) -> Any:
            function = original
            for wrapper in wrappers:
                function = partial(wrapper, function)
            return function(*args, **kwargs)

        self.replacement = replacement

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "_Replaced":
        if function not in _REPLACED:
            new = cls(function)
            _REPLACED.update({function: new, new.replacement: new})
        return _REPLACED[function]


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
