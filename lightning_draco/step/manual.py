"""Gradients that manual optimization makes without ``manual_backward``."""

from collections.abc import Callable, Iterable

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from lightning_draco.compat import torch_internals


class RawBackwardWatcher:
    """Averages gradients at the end of a raw ``loss.backward()``, as DDP does, so that clipping sees the average.

    Args:
        average: Averages the gradients, unless that is blocked.

    Attributes:
        is_armed: Whether a backward pass that starts now is a raw one of the user's step.
    """

    def __init__(self, average: Callable[[], None]) -> None:
        self.is_armed = False
        self._average = average
        self._is_queued = False
        self._handles: dict[int, tuple[Tensor, RemovableHandle]] = {}

    def watch(self, parameters: Iterable[Tensor]) -> None:
        """Watch the parameters that are trainable by now."""
        for parameter in parameters:
            if id(parameter) not in self._handles and parameter.is_leaf:
                self._handles[id(parameter)] = parameter, parameter.register_post_accumulate_grad_hook(self._notice)

    def remove(self) -> None:
        """Take the hooks off again."""
        for _, handle in self._handles.values():
            handle.remove()
        self._handles.clear()

    def _notice(self, _: Tensor) -> None:
        if self.is_armed and not self._is_queued:
            self._is_queued = True
            torch_internals.after_backward(self._finish)

    def _finish(self) -> None:
        self._is_queued = False
        self._average()
