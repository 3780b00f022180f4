"""All gradients in one reusable buffer."""

from collections.abc import Sequence
from functools import reduce

import torch
from blake3 import blake3
from torch import Tensor


class FlatGradients:
    """Packs parameters' gradients into one vector, and unpacks the result.

    Attributes:
        buffer: ``values``, then ``marks``.
        values: The gradients, with zeros where there is none.
        marks: Two for each parameter: whether it has a gradient, and whether that is dense. They add up over shards,
            so a parameter that no shard used keeps ``None``, and a gradient that is sparse in all stays sparse.
        signature: Tells lists of parameters apart, so that ranks with different ones never swap bytes.
        has_sparse: Whether a packed gradient was sparse. Unpacking gives such a one another form.
    """

    def __init__(self, device: torch.device, least_dtype: torch.dtype | None = None) -> None:
        self._device = device
        self._least_dtype = least_dtype
        self.release()

    def release(self) -> None:
        """Hold no parameters and no memory."""
        self._parameters: Sequence[Tensor] = ()
        self._shapes: list[tuple[torch.Size, torch.dtype]] | None = None
        self._views: list[Tensor] = []
        self._storage = self._mirror = torch.empty(0)
        self.buffer = self.values = self.marks = self._storage
        self.signature = ""
        self.has_sparse = False

    def select(self, parameters: Sequence[Tensor]) -> None:
        """Choose the parameters. Memory is allocated only when they need more than any before."""
        self._parameters = parameters
        shapes = [(parameter.shape, parameter.dtype) for parameter in parameters]
        if shapes == self._shapes:
            return
        self._shapes = shapes
        reals = [_real(parameter) for parameter in parameters]
        dtypes = [real.dtype for real in reals] + ([self._least_dtype] if self._least_dtype else [])
        dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.float32
        sizes = [real.numel() for real in reals]
        length = sum(sizes) + 2 * len(sizes)
        if (self._storage.dtype, self._storage.device) != (dtype, self._device) or len(self._storage) < length:
            self._storage = torch.empty(length, dtype=dtype, device=self._device)
        self.buffer = self._storage[:length]
        self.values, self.marks = self.buffer.split([sum(sizes), 2 * len(sizes)])
        self._views = [part.view(real.shape) for part, real in zip(self.values.split(sizes), reals, strict=True)]
        self.signature = f"{len(sizes)} tensors, {sum(sizes)} values, {blake3(repr(shapes).encode()).hexdigest(6)}"

    @torch.no_grad()
    def pack(self) -> None:
        """Copy the gradients in."""
        marks = []
        for parameter, view in zip(self._parameters, self._views, strict=True):
            gradient = parameter.grad
            marks += [gradient is not None, gradient is not None and not gradient.is_sparse]
            if gradient is None:
                view.zero_()
            else:
                view.copy_(_real(gradient.to_dense()))
        self.has_sparse = marks[0::2] != marks[1::2]
        self.marks.copy_(torch.tensor(marks, device="cpu"))

    @torch.no_grad()
    def unpack(self) -> None:
        """Copy the buffer out to the gradients."""
        marks = (self.marks != 0).view(-1, 2).tolist()
        for parameter, view, (is_used, is_dense) in zip(self._parameters, self._views, marks, strict=True):
            if not is_used:
                parameter.grad = None
                continue
            gradient = parameter.grad
            if gradient is None or gradient.is_sparse or gradient.is_conj() or 0 in gradient.stride():
                gradient = torch.empty_like(parameter)
            _real(gradient).copy_(view)
            parameter.grad = gradient if is_dense else gradient.to_sparse(1)

    def to_host(self) -> Tensor:
        """The buffer on the CPU, where it is hashed and sent. On a CPU job this is the buffer itself."""
        if self._device.type == "cpu":
            return self.buffer
        if self._mirror.dtype != self.buffer.dtype or len(self._mirror) < len(self.buffer):
            self._mirror = torch.empty_like(self._storage, device="cpu", pin_memory=self._device.type == "cuda")
        return self._mirror[: len(self.buffer)].copy_(self.buffer)


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
