"""The comparison of a file with what was to be written finds what is wrong, and nothing in what is right."""

import enum
import io
import pickle
from argparse import Namespace
from collections import Counter, OrderedDict, defaultdict, deque
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_draco.state.readback import difference, snapshot
from tests.state.support import flip
from tests.values.test_no_unpickling import Marker


class Tagged(torch.Tensor):
    pass


class Options(dict):
    class Mode(str, enum.Enum):
        FAST, SLOW = "fast", "slow"

    class Inner:
        pass


def varied():
    flat, loop = torch.arange(12.0), []
    loop.append(loop)
    noted = torch.ones(2)
    noted.note = "an attribute"
    tensors = {
        "views": [flat[2:8].view(2, 3).T, flat[::5], flat[0].expand(4)],
        "dtypes": [flat.to(dtype) for dtype in (torch.bool, torch.bfloat16, torch.uint16, torch.float8_e4m3fn)],
        "odd": [torch.empty(0, 3), torch.tensor(float("nan")), torch.tensor([1j]).conj(), torch.ones(1, device="meta")],
        "sparse": [torch.eye(2).to_sparse(), torch.eye(2).to_sparse_csr()],
        "parameter": torch.nn.Parameter(torch.ones(2)),
        "subclass": torch.ones(2).as_subclass(Tagged),
        "noted": noted,
    }
    objects = [Namespace(a=1), Options(a=flat), Options.Inner(), Path("a"), deque([1]), {1}, b"\xff", 2**3000, len]
    return {
        "state_dict": torch.nn.BatchNorm1d(2).state_dict(),
        "tensors": tensors,
        "plain": (None, True, 1, float("nan"), "text", Counter([3]), defaultdict(list, a=[1]), loop),
        "hyper_parameters": {"rate": 0.1, Options.Mode.FAST: 1, Options.Mode.SLOW: 2, (1, 2): 3, "objects": objects},
        "arrays": [np.arange(3), np.float32(1), torch.nn.Linear(1, 1), flat.shape, flat.dtype, flat.device],
    }


def saved(content):
    torch.save(content, file := io.BytesIO())
    return file


@pytest.mark.parametrize("has_crcs", [True, False])
def test_a_right_file_passes_whatever_it_holds(has_crcs):
    content = varied()
    torch.serialization.set_crc32_options(has_crcs)
    try:
        file = saved(content)
    finally:
        torch.serialization.set_crc32_options(True)
    with pytest.raises(pickle.UnpicklingError):
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert difference(file, content) is None


CHANGES = {
    "['state_dict']['weight']": lambda content: flip(content["state_dict"]["weight"]),
    "['state_dict']": lambda content: content["state_dict"].pop("bias"),
    "['tensors']['parameter']": lambda content: flip(content["tensors"]["parameter"]),
    "['tensors']['subclass']": lambda content: flip(content["tensors"]["subclass"]),
    "['tensors']['noted']": lambda content: content["tensors"].update(noted=torch.ones(1, 2)),
    "['tensors']['dtypes'][3]": lambda content: content["tensors"]["dtypes"][3].view(torch.uint8).add_(1),
    "['plain'][5][3]": lambda content: content["plain"][5].update([3]),
    "['hyper_parameters']['rate']": lambda content: content["hyper_parameters"].update(rate=0.2),
}


@pytest.mark.parametrize("place", CHANGES)
def test_a_value_that_changed_before_the_crcs_were_taken_is_found(place):
    CHANGES[place](wrong := varied())
    assert difference(saved(wrong), varied()) == f"checkpoint{place} differs in the file"


def test_a_flip_in_any_byte_is_found_or_changes_nothing_that_torch_loads():
    content = {"weights": OrderedDict(a=torch.tensor([1.0, 2.0])), "options": Namespace(rate=0.1)}
    whole, found = saved(content).getvalue(), 0
    for index in range(len(whole)):
        changed = bytearray(whole)
        changed[index] ^= 1 << index % 8
        if difference(io.BytesIO(changed), content) is None:
            with torch.serialization.safe_globals([Namespace]):
                assert repr(torch.load(io.BytesIO(changed), weights_only=True)) == repr(content)
        else:
            found += 1
    assert found > len(whole) / 3  # the rest is padding


def test_reading_back_runs_nothing_that_the_file_names(tmp_path):
    file = saved({"extra": Marker(tmp_path / "marker")})
    assert difference(file, {"extra": 1}) == "checkpoint['extra'] differs in the file"
    assert not (tmp_path / "marker").exists()


def test_a_snapshot_keeps_still_and_copies_no_tensor():
    live = {"state_dict": torch.nn.BatchNorm1d(2).state_dict(), "callbacks": {"Sampler": {"samples": [1]}}}
    before, still = deepcopy(live["callbacks"]), snapshot(live, {})
    live["callbacks"]["Sampler"]["samples"].append(2)
    assert still["callbacks"] == before
    assert still["state_dict"]["weight"] is live["state_dict"]["weight"]
    assert still["state_dict"]._metadata == live["state_dict"]._metadata
