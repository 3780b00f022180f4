"""What users store opens in every later release. Releases wrote the literals here: add to them, and never edit them."""

import json
import subprocess
import sys
from collections import OrderedDict

import pytest
import torch

from lightning_draco import DracoError, FaultMonitor
from lightning_draco.cli.verify import main
from lightning_draco.state.formats import read_stamp
from lightning_draco.state.verification import verify
from tests.ranks import errors, run
from tests.state.support import every_epoch, fit

MONITOR = {"version": 1, "counts": {2: 5}, "lane_counts": {1: 3}, "hosts": {2: "node-2"}}
ENTRY = {"version": 1, "seed": 7, "voted": {"entries": ["average"], "callbacks": ["EarlyStopping"]}}
DIGEST = "f625c647275f818080a2806692e40219d6ff0de56acfa421b0a091382cafb74b"
RECEIPT = '{"version": 1, "rank": RANK, "host": "node-RANK", "digest": "DIGEST", "quorum": 2}'
CHECKPOINT = {
    "epoch": 1,
    "global_step": 300,
    "pytorch-lightning_version": "2.6.6",
    "state_dict": OrderedDict(
        weight=torch.tensor([[1.0, -2.5], [0.0, 0.125]]),
        half=torch.tensor([3.0], dtype=torch.bfloat16),
        count=torch.tensor(4),
        mask=torch.tensor([True, False]),
    ),
    "loops": {"fit_loop": {"state_dict": {}, "is_last_batch": True}},
    "callbacks": {"EarlyStopping": {"wait_count": 2, "best_score": torch.tensor(0.5)}, "FaultMonitor": MONITOR},
    "optimizer_states": [
        {
            "state": {0: {"momentum_buffer": torch.tensor([0.25, -1.0])}},
            "param_groups": [{"lr": 0.1, "betas": (0.9, 0.99), "foreach": None, "fused": False, "params": [0]}],
        }
    ],
    "lr_schedulers": [{"mode": "min", "last_epoch": -1}],
    "MixedPrecision": {"scale": 65536.0},
    "hyper_parameters": {"width": 2},
    "average": torch.tensor([0.5, 1.5], dtype=torch.float64),
    "draco": ENTRY,
}
RECEIPT_2 = '{"version": 2, "rank": RANK, "host": "node-RANK", "digest": "DIGEST", "quorum": 2}'
# Of `CHECKPOINT` with a subclass of `Tensor` for its average. Version 1 left out its values; version 2 has `DIGEST`.
SUBCLASS_DIGEST_1 = "0b923ec2f9cfa987d7ee1c5a5a1f48c103e90847f4d0eaeade38331156f80bf3"


class Tagged(torch.Tensor):
    pass


@pytest.fixture
def stored(tmp_path):
    torch.save(CHECKPOINT, tmp_path / "old.ckpt")
    (folder := tmp_path / "draco-receipts" / "old.ckpt.d").mkdir(parents=True)
    for rank in "012":
        (folder / f"rank-{rank}.json").write_text(RECEIPT.replace("RANK", rank).replace("DIGEST", DIGEST))
    return tmp_path / "old.ckpt"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("written") / "run"
    run(lambda rank: fit(every_epoch(folder), epochs=1, seed=7), 3)
    return folder / "3.ckpt"


def test_version_1_receipts_verify(stored):
    assert verify(str(stored), DIGEST) == "matches the given digest"
    assert verify(str(stored)) == "holds the state that ranks 0, 1, 2 recorded"


@pytest.mark.parametrize(
    ("place", "receipt", "digest", "sees_values"),
    [("run/draco-receipts", RECEIPT, SUBCLASS_DIGEST_1, False), (".draco-receipts/run", RECEIPT_2, DIGEST, True)],
    ids=["version 1", "version 2"],
)
def test_each_version_verifies_a_tensor_subclass_by_its_own_digest(tmp_path, place, receipt, digest, sees_values):
    (folder := tmp_path / place / "a.ckpt.d").mkdir(parents=True)
    (path := tmp_path / "run" / "a.ckpt").parent.mkdir(exist_ok=True)
    for rank in "012":
        (folder / f"rank-{rank}.json").write_text(receipt.replace("RANK", rank).replace("DIGEST", digest))
    with torch.serialization.safe_globals([Tagged]):
        for factor, status in ((1, 0), (2, int(sees_values))):
            torch.save(CHECKPOINT | {"average": (factor * CHECKPOINT["average"]).as_subclass(Tagged)}, path)
            assert main([str(path)]) == main([str(path), "--digest", digest]) == status


def test_version_1_entries_load():
    assert read_stamp({"draco": ENTRY}, None) == 7
    assert read_stamp({"draco": {"version": 1, "seed": 8}}, None) == 8
    assert read_stamp({}, None) is None
    monitor = FaultMonitor()
    monitor.load_state_dict(MONITOR)
    assert (monitor.counts, monitor.lane_counts) == ({2: 5}, {1: 3})


def test_a_run_writes_entries_of_version_1_and_receipts_of_version_2(written):
    content = torch.load(written, weights_only=True)
    assert content["draco"] == {"version": 1, "seed": 7}
    assert content["callbacks"]["FaultMonitor"] == {"version": 1, "counts": {}, "lane_counts": {}, "hosts": {}}
    receipt = json.loads((written.parents[1] / ".draco-receipts/run/3.ckpt.d/rank-1.json").read_text())
    assert receipt.keys() == {"version", "rank", "host", "digest", "quorum"}
    assert (receipt["version"], receipt["rank"], receipt["quorum"]) == (2, 1, 2)


@pytest.mark.slow
def test_a_checkpoint_loads_without_this_package(written):
    script = (
        "import sys; sys.modules.update(lightning_draco=None, pytorch_lightning=None, lightning=None); import torch;"
        " print(torch.load(sys.argv[1], weights_only=True)['global_step'])"
    )
    assert subprocess.check_output([sys.executable, "-c", script, written], text=True, timeout=120) == "3\n"


def test_a_newer_checkpoint_is_refused_on_every_rank(written, tmp_path):
    torch.save(torch.load(written, weights_only=True) | {"draco": {"version": 3}}, tmp_path / "new.ckpt")
    for error in errors(lambda rank: fit(resume=tmp_path / "new.ckpt"), 3):
        assert "has format version 3, but this lightning-draco reads up to version 2" in error


def test_a_newer_receipt_or_monitor_state_is_refused(stored, capsys):
    for receipt in stored.parent.glob("draco-receipts/old.ckpt.d/*"):
        receipt.write_text('{"version": 3}')
    assert main([str(stored)]) == 1
    assert "can't check. Its receipts have format version 3. Upgrade" in capsys.readouterr().err
    with pytest.raises(DracoError, match="format version 2"):
        FaultMonitor().load_state_dict({"version": 2})
