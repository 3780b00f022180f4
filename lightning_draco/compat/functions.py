"""Replaces a function in every module that has imported it by its name."""

import sys
from collections.abc import Callable
from functools import lru_cache, partial, wraps
from types import ModuleType
from typing import Any

Function = Callable[..., Any]
Namespace = dict[str, Any]


class _Replacement:
    """The only one that a function ever gets. It calls the ``wrappers`` of the moment, the latest first."""

    def __init__(self, name: str, original: Function) -> None:
        wrappers: list[Function] = []

        @wraps(original)
        def function(*args: Any, **kwargs: Any) -> Any:
            wrapped = original
            for wrapper in wrappers:
                wrapped = partial(wrapper, wrapped)
            return wrapped(*args, **kwargs)

        self.original, self.function, self.wrappers = original, function, wrappers
        self._name = name
        self._searched = 0
        self._found: list[Namespace] = []

    def holders(self) -> list[Namespace]:
        """The modules that hold the original. A search is slow, so only new imports, or the script's, cause one."""
        if self._searched != len(sys.modules):
            self._searched = len(sys.modules)
            self._found = [names for names in _namespaces(self._searched) if self._name in names]
        candidates = (*self._found, vars(sys.modules["__main__"]))
        return [names for names in candidates if names.get(self._name) is self.original]


_replacements: dict[tuple[str, Function], _Replacement] = {}


def replace_function(name: str, function: Function, wrapper: Function) -> Callable[[], None]:
    """Have calls of ``function`` go to ``wrapper(function, *args, **kwargs)``. Returns what undoes that."""
    if (name, function) not in _replacements:
        new = _Replacement(name, function)
        _replacements.update({(name, function): new, (name, new.function): new})
    replacement = _replacements[name, function]
    holders = replacement.holders()
    replacement.wrappers.append(wrapper)
    for names in holders:
        names[name] = replacement.function

    def undo() -> None:
        replacement.wrappers.pop()
        for names in holders:
            # A profiler or a mock may have taken its place since.
            if names.get(name) is replacement.function:
                names[name] = replacement.original

    return undo


@lru_cache(maxsize=1)
def _namespaces(count: int) -> list[Namespace]:
    # Any other way to look would load a lazy module.
    modules = (module for module in list(sys.modules.values()) if issubclass(type(module), ModuleType))
    return [object.__getattribute__(module, "__dict__") for module in modules]
