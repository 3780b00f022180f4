"""Plain values to bytes and back, with no pickle: bytes from another rank can only ever become data.

Equal values give equal bytes, whatever strides their tensors have and, unless ``places`` is asked for, whatever device.
Checkpoint receipts hold digests of these bytes, so a change to the encoding of any type needs a new receipt version.
"""

import math
import struct
from collections import Counter, OrderedDict, defaultdict
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_draco.digest.payload import Payload, bytes_of
from lightning_draco.errors import DracoError

MAX_DEPTH = 64

_MARK = "draco_was_on_device"
_COUNT = struct.Struct("<Q")
_FLOAT = struct.Struct("<d")
_CONSTANTS = {b"N": None, b"T": True, b"F": False}
_SEQUENCES: dict[bytes, type] = {b"l": list, b"t": tuple, b"z": torch.Size, b"e": set}
_MAPPINGS: dict[bytes, type] = {b"d": dict, b"o": OrderedDict, b"c": Counter}
_TAGS = {kind: tag for tag, kind in (_SEQUENCES | _MAPPINGS).items()} | {defaultdict: b"d"}
_DTYPES = {
    str(dtype): dtype
    for dtype in vars(torch).values()
    if isinstance(dtype, torch.dtype) and not str(dtype).startswith(("torch.q", "torch.bits"))
}


def encode(value: Any, opaque: list[Any] | None = None, *, subclasses: bool = True, places: bool = False) -> Payload:
    """Encode ``value`` without copying its tensors.

    Args:
        value: Numbers, text, bytes, paths, tensors and arrays, in lists, tuples, sets and dicts.
        opaque: If given, objects of any other type are appended here and only their place is encoded.
        subclasses: Whether a subclass of ``Tensor`` counts by its values. Receipts of version 1 took it for opaque.
        places: Whether to say of each tensor if it lies on an accelerator, for `belongs_on_device` to tell later.

    Raises:
        TypeError: For an object of another type, if there is no ``opaque``.
        ValueError: For nesting deeper than ``MAX_DEPTH``.
    """
    writer = _Writer(opaque, subclasses, places)
    writer.write(value, 0)
    return Payload(writer.parts)


def decode(data: Tensor, opaque: list[Any] | None = None) -> Any:
    """Decode a ``uint8`` tensor, with this rank's own ``opaque`` objects in their places.

    Tensors come out on the CPU. Each count is checked against the bytes that remain before room is made for it.

    Raises:
        DracoError: If the bytes are malformed.
    """
    reader = _Reader(data, opaque or [])
    try:
        value = reader.read(0)
        if reader.position != len(data):
            raise ValueError("bytes are left over")
    except (ValueError, TypeError, LookupError, RuntimeError, OverflowError) as error:
        raise DracoError(f"A message from another rank is malformed: {error}") from error
    return value


def belongs_on_device(tensor: Tensor) -> bool:
    """Whether it lies on an accelerator, or was decoded from one that did and was encoded with its place."""
    return not tensor.is_cpu or _MARK in vars(tensor)


def _marked(tensor: Tensor, is_on_device: bool) -> Tensor:
    if is_on_device:
        vars(tensor)[_MARK] = True
    return tensor


class _Writer:
    def __init__(self, opaque: list[Any] | None, subclasses: bool, places: bool) -> None:
        self._subclasses = subclasses
        self._places = places
        self._tail = bytearray()
        self.parts: list[bytearray | Tensor] = [self._tail]
        self._opaque = opaque

    def write(self, value: Any, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise ValueError(f"A value nested more than {MAX_DEPTH} deep can't be sent to other ranks. Flatten it.")
        kind = type(value)
        if value is None or kind is bool:
            self._tail += b"N" if value is None else b"T" if value else b"F"
        elif kind is float:
            self._tail += b"f" + _FLOAT.pack(value)
        elif kind is int:
            self._sized(b"i", value.to_bytes(value.bit_length() // 8 + 1, "little", signed=True))
        elif kind is bytes:
            self._sized(b"b", value)
        elif kind is str or isinstance(value, PurePath):
            self._sized(b"s" if kind is str else b"p", str(value).encode("utf-8", "surrogatepass"))
        elif kind in _TAGS:
            self._collection(value, depth)
        elif kind in (Tensor, torch.nn.Parameter) and _has_values(value):
            self._tensor(value, depth)
        elif self._subclasses and isinstance(value, Tensor) and _has_values(value):
            self._tensor(Tensor.as_subclass(value, Tensor), depth)
        elif self._subclasses and self._opaque is not None and (inner := inner_tensors(value)):
            self._tail += b"w" + _COUNT.pack(len(self._opaque))
            self._opaque.append(value)
            self.write(inner, depth + 1)
        elif (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc":
            self._tail += b"a" if kind is np.ndarray else b"g"
            self._tensor(torch.from_numpy(np.array(value, dtype=value.dtype.newbyteorder("="))), depth)
        elif self._opaque is not None:
            self._tail += b"?" + _COUNT.pack(len(self._opaque))
            self._opaque.append(value)
        else:
            raise TypeError(
                f"A `{kind.__qualname__}` can't be sent to other ranks, since they unpickle nothing. Send numbers,"
                " text, bytes, paths, tensors or arrays of numbers, in plain lists, tuples, sets and dicts."
            )

    def _sized(self, tag: bytes, data: bytes) -> None:
        self._tail += tag + _COUNT.pack(len(data)) + data

    def _collection(self, value: Any, depth: int) -> None:
        self._tail += _TAGS[type(value)] + _COUNT.pack(len(value))
        if isinstance(value, dict):
            value = [part for pair in list(value.items()) for part in pair]
        elif isinstance(value, set):
            value = sorted(value, key=repr)  # a set's own order differs between processes
        for item in value:
            self.write(item, depth + 1)

    def _tensor(self, tensor: Tensor, depth: int) -> None:
        if tensor.is_sparse:
            self._tail += b"y"
            self.write((tensor._indices(), tensor._values(), tensor.shape), depth)
            return
        self._sized(b"X" if self._places and belongs_on_device(tensor) else b"x", str(tensor.dtype).encode())
        self._tail += struct.pack(f"<B{tensor.dim()}Q", tensor.dim(), *tensor.shape)
        self._tail = bytearray()
        self.parts += [tensor, self._tail]


def inner_tensors(value: Any) -> dict[str, Tensor]:
    """The tensors that hold the values of a subclass that only wraps others, as quantized weights do."""
    if not (isinstance(value, Tensor) and _is_wrapper(value) and hasattr(value, "__tensor_flatten__")):
        return {}
    return {name: getattr(value, name) for name in value.__tensor_flatten__()[0]}


def _is_wrapper(tensor: Tensor) -> bool:
    return type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__


def _has_values(tensor: Tensor) -> bool:
    if _is_wrapper(tensor) or torch.nn.parameter.is_lazy(tensor) or tensor.is_meta or tensor.is_nested:
        return False
    if tensor.layout is torch.strided and tensor.numel() and not tensor.untyped_storage().nbytes():
        return False  # a view of weights that FSDP2 has freed
    return str(tensor.dtype) in _DTYPES and tensor.layout in (torch.strided, torch.sparse_coo)


def _rewrap(own: Any, inner: Any) -> Tensor:
    """A wrapper like this rank's ``own``, around another rank's tensors."""
    if not isinstance(inner, dict) or not inner or inner.keys() != inner_tensors(own).keys():
        raise ValueError("it holds another kind of tensor")
    wrapper = type(own).__tensor_unflatten__(inner, own.__tensor_flatten__()[1], own.size(), own.stride())
    return _marked(wrapper, any(isinstance(each, Tensor) and belongs_on_device(each) for each in inner.values()))


class _Reader:
    def __init__(self, data: Tensor, opaque: list[Any]) -> None:
        self._data = data
        self._view = data.numpy().data
        self._opaque = opaque
        self.position = 0

    def read(self, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        tag = self._take(1)
        if tag in _CONSTANTS:
            return _CONSTANTS[tag]
        if tag == b"f":
            return _FLOAT.unpack(self._take(_FLOAT.size))[0]
        if tag == b"i":
            return int.from_bytes(self._take(self._count()), "little", signed=True)
        if tag == b"b":
            return self._take(self._count())
        if tag in (b"s", b"p"):
            text = self._take(self._count()).decode("utf-8", "surrogatepass")
            return text if tag == b"s" else Path(text)
        if tag in _SEQUENCES:
            return _SEQUENCES[tag]([self.read(depth + 1) for _ in range(self._count())])
        if tag in _MAPPINGS:
            return _MAPPINGS[tag]({self.read(depth + 1): self.read(depth + 1) for _ in range(self._count())})
        if tag in (b"x", b"X"):
            return _marked(self._tensor(), tag == b"X")
        if tag in (b"a", b"g") and self._take(1) == b"x":
            array = self._tensor().numpy()
            return array if tag == b"a" else array[()]
        if tag == b"y" and self._take(1) == b"t" and self._count() == 3:
            indices, values, shape = (self.read(depth + 1) for _ in range(3))
            sparse = torch.sparse_coo_tensor(indices, values, shape, check_invariants=True)
            return _marked(sparse, isinstance(values, Tensor) and belongs_on_device(values))
        if tag in (b"?", b"w"):
            own = self._opaque[_COUNT.unpack(self._take(_COUNT.size))[0]]
            return own if tag == b"?" else _rewrap(own, self.read(depth + 1))
        raise ValueError(f"it has the unknown tag {tag!r}")

    def _advance(self, length: int) -> slice:
        if length > len(self._view) - self.position:
            raise ValueError("it ends too early")
        self.position += length
        return slice(self.position - length, self.position)

    def _take(self, length: int) -> bytes:
        return bytes(self._view[self._advance(length)])

    def _count(self) -> int:
        (count,) = _COUNT.unpack(self._take(_COUNT.size))
        if count > len(self._view) - self.position:
            raise ValueError("it announces more than it holds")
        return count

    def _tensor(self) -> Tensor:
        dtype = _DTYPES[self._take(self._count()).decode()]
        dimensions = self._take(1)[0]
        shape = struct.unpack(f"<{dimensions}Q", self._take(8 * dimensions))
        source = self._data[self._advance(math.prod(shape) * dtype.itemsize)]
        tensor = torch.empty(shape, dtype=dtype, device="cpu")
        # A bool's byte must be 0 or 1.
        bytes_of(tensor).copy_(source != 0 if dtype is torch.bool else source)
        return tensor
