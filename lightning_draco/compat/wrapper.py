"""What ``trainer.model`` is during a fit, where a DDP script expects ``DistributedDataParallel``."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import deepcopy
from typing import Any, SupportsIndex

from torch.nn import Module


class ModelWrapper:
    """Stands for the module in all but identity, and adds ``module`` and ``no_sync`` where it has none of its own.

    They can't be set on the module itself: its copies would carry them along, and the usual
    ``while hasattr(model, "module")`` would never end.
    """

    __slots__ = ("__additions", "__weakref__", "__wrapped")

    def __init__(self, module: Module, no_sync: Callable[[], AbstractContextManager[None]]) -> None:
        object.__setattr__(self, "_ModelWrapper__wrapped", module)
        object.__setattr__(self, "_ModelWrapper__additions", {"module": module, "no_sync": no_sync})

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For ``isinstance``."""
        return type(self.__wrapped)

    def __getattr__(self, name: str) -> Any:
        if name in self.__additions:
            return getattr(self.__wrapped, name, self.__additions[name])
        return getattr(self.__wrapped, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.__wrapped, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self.__wrapped, name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the module."""
        return self.__wrapped(*args, **kwargs)

    def __eq__(self, other: object) -> bool:
        # Lightning sends each step through the `forward` of a model that is unequal to the module.
        return other is self or other is self.__wrapped

    def __hash__(self) -> int:
        return hash(self.__wrapped)

    def __repr__(self) -> str:
        return repr(self.__wrapped)

    def __dir__(self) -> list[str]:
        return sorted({*dir(self.__wrapped), *self.__additions})

    def __deepcopy__(self, memo: dict[int, Any]) -> Module:
        return deepcopy(self.__wrapped, memo)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return self.__wrapped.__reduce_ex__(protocol)
