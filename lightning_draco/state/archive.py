"""Reads the zip archive that ``torch.save`` writes, one record at a time, and runs none of the code that it names."""

import pickle
import zipfile
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO
from typing import IO, Any, NamedTuple

import fsspec
import torch
from torch import Tensor
from torch.serialization import StorageType, get_unsafe_globals_in_checkpoint

from lightning_draco.digest.payload import allocate

_CHUNK_BYTES = 1 << 20
_ZIP_START = b"PK\x03\x04"
_OLD_FORMAT_START = b"\x80\x02\x8a\n"


class StoredTensor(NamedTuple):
    """Where a tensor's values lie in the archive."""

    record: str
    dtype: torch.dtype
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def within(self, data: Tensor) -> Tensor:
        """The tensor, given the bytes of its record."""
        return torch.empty(0, dtype=self.dtype, device="cpu").set_(
            data.untyped_storage(), self.offset, self.shape, self.strides
        )


class Archive:
    """An open checkpoint file. Reading a record to its end checks its CRC, and raises if that is wrong."""

    def __init__(self, file: IO[bytes]) -> None:
        # torch's reader minds fields of the archive's directory that Python's skips. This call only opens it and looks.
        file.seek(0)
        with suppress(pickle.UnpicklingError):
            get_unsafe_globals_in_checkpoint(file)
        self._zip = zipfile.ZipFile(file)
        self._records = {entry.filename.partition("/")[2]: entry for entry in self._zip.infolist()}
        for entry in self._records.values():
            if entry.CRC == 0:  # as after `torch.serialization.set_crc32_options(False)`
                del entry.CRC

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def read(self, record: str) -> memoryview:
        """A record's bytes."""
        data, start = allocate(self._records[record].file_size), 0
        with self._zip.open(self._records[record]) as source:
            while chunk := source.read(_CHUNK_BYTES):
                data[start : start + len(chunk)] = chunk
                start += len(chunk)
        return data[:start]

    def outline(self) -> Any:
        """What was saved, with a ``StoredTensor`` for each dense tensor and ``Unknown`` for what isn't plain."""
        return _Unpickler(BytesIO(self.read("data.pkl"))).load()


def damage_of(path: str) -> str | None:
    """Say what is wrong with the bytes of a file that didn't load. ``None`` if they are whole, or out of reach."""
    try:
        with fsspec.url_to_fs(path)[0].open(path, "rb") as file:
            start = file.read(len(_ZIP_START))
            if start == _OLD_FORMAT_START:
                return None
            if not _ZIP_START.startswith(start):
                return "it doesn't begin as a file of `torch.save` does"
            return _damage_of_archive(file) if start else "it is empty"
    except Exception:  # each file system has its own
        return None


def _damage_of_archive(file: IO[bytes]) -> str | None:
    try:
        if not zipfile.is_zipfile(file):
            return "it is cut short"
        archive = Archive(file)
        for record in archive:
            archive.read(record)
    except OSError:
        raise
    except Exception:  # wrong bytes can raise anything
        return "some of its bytes were changed"
    return None


class _Inert(type):
    """Takes all that a pickle can do to a function, a class or an object, and does nothing."""

    def _ignore(cls, *_: object) -> None:
        pass

    __setstate__ = __setitem__ = append = extend = add = _ignore


class Unknown(metaclass=_Inert):
    """Stands for every name that isn't listed below, and for all that is made from one."""

    def __new__(cls, *_: object, **__: object) -> Any:
        """Return the class, since a pickle may go on to use the result as one."""
        return cls


def _tensor(storage: tuple[str, Any], offset: int, shape: Any, strides: Any, *_: object) -> StoredTensor:
    return StoredTensor(*storage, offset, shape, strides)


def _tensor_of_dtype(storage: tuple[str, Any], offset: int, shape: Any, strides: Any, *rest: Any) -> StoredTensor:
    return StoredTensor(storage[0], rest[2], offset, shape, strides)


_KNOWN: dict[str, Any] = {
    "collections.OrderedDict": OrderedDict,
    "collections.Counter": Counter,
    "collections.defaultdict": defaultdict,
    "torch._utils._rebuild_tensor_v2": _tensor,
    "torch._utils._rebuild_tensor_v3": _tensor_of_dtype,
    "torch._utils._rebuild_parameter": lambda data, *_: data,
    "torch._utils._rebuild_parameter_with_state": lambda data, *_: data,
    "torch._tensor._rebuild_from_type_v2": lambda rebuild, kind, arguments, state: rebuild(*arguments),
} | {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name.endswith("Storage"):
            return StorageType(name).dtype
        return _KNOWN.get(f"{module}.{name}", Unknown)

    def persistent_load(self, identity: Any) -> tuple[str, Any]:
        _, dtype, key, *_ = identity
        return f"data/{key}", dtype
