"""Word of each gradient that a backward pass has finished."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from lightning_draco.compat import torch_internals

Listener = Callable[[Tensor], None]


class GradientHooks:
    """One hook on each parameter, put there when it is first needed."""

    def __init__(self) -> None:
        self._listener: Listener | None = None
        self._handles: dict[int, tuple[Tensor, RemovableHandle]] = {}

    @contextmanager
    def telling(self, listener: Listener | None, parameters: Iterable[Tensor] = ()) -> Iterator[None]:
        """Inside the context, call ``listener`` with each of the ``parameters`` whose gradient has been added to."""
        for parameter in parameters if listener is not None else ():
            if id(parameter) not in self._handles and parameter.is_leaf:
                self._handles[id(parameter)] = parameter, parameter.register_post_accumulate_grad_hook(self._notice)
        before, self._listener = self._listener, listener
        try:
            yield
        finally:
            self._listener = before

    def remove(self) -> None:
        """Take the hooks off again."""
        for _, handle in self._handles.values():
            handle.remove()
        self._handles.clear()

    def _notice(self, parameter: Tensor) -> None:
        if self._listener is not None:
            self._listener(parameter)


class AfterEachPass:
    """A listener that calls ``callback`` once, at the end of each backward pass."""

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._is_queued = False

    def __call__(self, _: Tensor) -> None:
        if not self._is_queued:
            self._is_queued = True
            torch_internals.after_backward(self._finish)

    def _finish(self) -> None:
        self._is_queued = False
        self._callback()
