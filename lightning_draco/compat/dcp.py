"""``torch.distributed.checkpoint``'s writer and index, without its collectives, which unpickle others' bytes."""

import pickle
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from io import BytesIO
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Chunk(NamedTuple):
    """A box of a tensor, and where in which file it lies."""

    starts: Sequence[int]
    sizes: Sequence[int]
    file: str
    offset: int
    length: int


def write_tensors(stream: Any, tensors: Mapping[str, Tensor]) -> dict[str, tuple[int, int]]:
    """Return each one's offset and length. Equal values give equal bytes, wherever and however they lie."""
    from torch.distributed import checkpoint  # it takes a while to import

    planner = checkpoint.DefaultSavePlanner(flatten_state_dict=False)
    planner.set_up_planner(dict(tensors))
    planner.transform_object = lambda item, tensor: tensor.detach().cpu().contiguous()  # type: ignore[method-assign,assignment]
    writer = checkpoint.FileSystemWriter("", sync_files=False, per_thread_copy_ahead=0)
    writer.fs = SimpleNamespace(concat_path=lambda *_: "", create_stream=lambda *_: nullcontext(stream))  # type: ignore[assignment]
    (plan,) = writer.prepare_global_plan([planner.create_local_plan()])
    results = writer.write_data(plan, planner).wait()
    return {each.index.fqn: (each.storage_data.offset, each.storage_data.length) for each in results}


def index_of(tensors: Sequence[tuple[Sequence[Any], Sequence[int], torch.dtype, Sequence[Chunk]]]) -> bytes:
    """The content of ``.metadata``, given each tensor's place in the state, its shape, its dtype and its chunks."""
    from torch.distributed.checkpoint import filesystem, metadata

    described, places, stored = {}, {}, {}
    for path, shape, dtype, chunks in tensors:
        name = ".".join(places_path := tuple(map(str, path)))
        boxes = [metadata.ChunkStorageMetadata(torch.Size(each.starts), torch.Size(each.sizes)) for each in chunks]
        described[name] = metadata.TensorStorageMetadata(metadata.TensorProperties(dtype), torch.Size(shape), boxes)
        places[name] = places_path
        for chunk in chunks:
            stored[metadata.MetadataIndex(name, chunk.starts)] = filesystem._StorageInfo(*chunk[2:])
    pickler = pickle.Pickler(data := BytesIO(), protocol=4)
    pickler.fast = True  # or the bytes would depend on which equal texts are one object
    pickler.dump(metadata.Metadata(described, places, stored))  # type: ignore[arg-type]
    return data.getvalue()
