"""Both kinds of checkpoint hold the voted state, resume to the bit, and serve another number of shards."""

import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import pytorch_lightning as pl
import torch
import torch.distributed.checkpoint as dcp
from pytorch_lightning.plugins import TorchCheckpointIO
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

from lightning_draco.cli.verify import main as draco_verify
from lightning_draco.compat.dtensors import local
from lightning_draco.errors import DracoError
from lightning_draco.reducers.traffic import Traffic
from lightning_draco.state import saving, storage
from lightning_draco.state.files import CheckpointFile
from lightning_draco.state.formats import read_stamp
from lightning_draco.state.slices import leaves_of
from lightning_draco.state.verification import verify
from lightning_draco.state.voted import digest_of
from tests import ranks
from tests.ec2.account import s3_of_moto
from tests.ec2.conftest import endpoint  # noqa: F401
from tests.sharded.models import STEPS, Plain, Sliced, Zero, fit, whole
from tests.training import same_bits

KINDS = {"fsdp": Sliced, "zero": Zero}
FORMS = ("file", "folder")
SAVED_AT = STEPS + 2
pytestmark = pytest.mark.slow


class Saving(pl.Callback):
    """Saves at some steps, with wrong weights on rank 0 that no vote has seen yet."""

    def __init__(self, path, steps=(STEPS, SAVED_AT)):
        self.path, self.steps = path, steps

    def on_train_batch_end(self, trainer, pl_module, *_):
        if trainer.global_step in self.steps:
            self.state = whole(pl_module.state_dict())
            if trainer.strategy.process_rank == 0:
                local(pl_module.net[0][0].weight).data.add_(1)
            trainer.save_checkpoint(self.path)


class Started(pl.Callback):
    """Saves what a resumed run has loaded."""

    def __init__(self, path):
        self.path = path

    def on_train_start(self, trainer, pl_module):
        trainer.save_checkpoint(self.path)
        trainer.should_stop = True


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The folder with a checkpoint of each kind and form, and what each rank saw in the runs."""
    root = tmp_path_factory.mktemp("sharded") / "checkpoints"

    def run(rank):
        results = {}
        for kind, form in ((kind, form) for kind in KINDS for form in FORMS):
            options, saver = {"save_distributed_checkpoint": form == "folder"}, Saving(root / f"{kind}-{form}.ckpt")
            unbroken = fit(KINDS[kind](noisy=True), saver, **options)
            resumed = fit(KINDS[kind](noisy=True), ckpt_path=saver.path, strict_resume=True, **options)
            results[kind, form] = unbroken, resumed, saver.state
        return results

    return root, ranks.run(run, 6, timeout=400)


each_checkpoint = pytest.mark.parametrize(("kind", "form"), [(kind, form) for kind in KINDS for form in FORMS])


def tensors_in(checkpoint):
    (optimizer,) = checkpoint["optimizer_states"]
    states = {f"{at}.{name}": value for at, state in optimizer["state"].items() for name, value in state.items()}
    return {**checkpoint["state_dict"], **states}


@each_checkpoint
def test_a_resumed_run_has_the_unbroken_runs_bits(saved, kind, form):
    for unbroken, resumed, _ in (each[kind, form] for each in saved[1]):
        assert same_bits(resumed.state, unbroken.state)
        assert (unbroken.named, resumed.events) == ({0}, [])


@each_checkpoint
def test_it_passes_draco_verify_and_nothing_else_is_left(saved, kind, form, capsys):
    assert draco_verify([str(saved[0] / f"{kind}-{form}.ckpt")]) == 0
    assert "ranks 0, 2, 4 recorded" in capsys.readouterr().out
    assert len(list(saved[0].iterdir())) == 4
    pieces = {"fsdp": 5, "zero": 3}[kind]
    assert form == "file" or len(list((saved[0] / f"{kind}-{form}.ckpt").iterdir())) == pieces + 2


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_loads_with_no_sharding(saved, kind):
    checkpoint, model = torch.load(saved[0] / f"{kind}-file.ckpt", weights_only=True), Plain(noisy=True)
    assert {type(each) for each in tensors_in(checkpoint).values()} == {torch.Tensor}
    assert same_bits(checkpoint["state_dict"], saved[1][0][kind, "file"][2])
    model.load_state_dict(checkpoint["state_dict"])
    (optimizer,), _ = model.configure_optimizers()
    optimizer.load_state_dict(checkpoint["optimizer_states"][0])
    assert [optimizer.state[each]["exp_avg"].shape for each in model.parameters()] == [
        each.shape for each in model.parameters()
    ]


def test_a_file_loads_without_this_package(saved):
    code = "import sys, torch; sys.modules['lightning_draco'] = None; torch.load(sys.argv[1], weights_only=True)"
    subprocess.run([sys.executable, "-c", code, saved[0] / "fsdp-file.ckpt"], check=True)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("kind", KINDS)
def test_torchs_own_readers_take_a_folder(saved, kind, tmp_path):
    folder, file = saved[0] / f"{kind}-folder.ckpt", torch.load(saved[0] / f"{kind}-file.ckpt")
    state = {"state_dict": Plain(noisy=True).state_dict()}
    dcp.load(state, checkpoint_id=folder)
    assert same_bits(state["state_dict"], file["state_dict"])
    dcp_to_torch_save(folder, tmp_path / "whole.pt")
    found = torch.load(tmp_path / "whole.pt")["optimizer_states"]["0"]["state"]
    for at, expected in file["optimizer_states"][0]["state"].items():
        assert torch.equal(found[str(at)]["exp_avg_sq"], expected["exp_avg_sq"])


@pytest.mark.parametrize(
    ("size", "sources"),
    [
        (3, [("fsdp", "fsdp-file"), ("fsdp", "fsdp-folder"), ("zero", "zero-folder"), ("zero", "fsdp-folder")]),
        pytest.param(
            9,
            [(kind, f"{source}-{form}") for kind in (*KINDS, "plain") for source in KINDS for form in FORMS],
            marks=pytest.mark.extra,
        ),
    ],
)
def test_another_number_of_shards_resumes_with_the_same_state(saved, tmp_path, size, sources):
    def run(rank):
        for kind, source in sources:
            model, again = KINDS.get(kind, Plain)(noisy=True), Started(tmp_path / f"{kind}-{source}.ckpt")
            assert fit(model, again, ckpt_path=saved[0] / f"{source}.ckpt", max_adversaries=size // 9).events == []

    ranks.run(run, size, timeout=600)
    for kind, source in sources:
        expected = torch.load(saved[0] / f"{source.partition('-')[0]}-file.ckpt")
        assert same_bits(tensors_in(torch.load(tmp_path / f"{kind}-{source}.ckpt")), tensors_in(expected))


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-1])


def damaged(saved, root, pattern, harm):
    shutil.copytree(saved[0].parent, root)
    folder = root / "checkpoints" / "fsdp-folder.ckpt"
    (piece,) = folder.glob(pattern)
    harm(piece)
    return folder, piece.name


@pytest.mark.parametrize("harm", [flip, cut_short, Path.unlink])
@pytest.mark.parametrize("pattern", ["weights-1-*", "optimizer-0-*", "whole-0-*", ".metadata"])
def test_draco_verify_names_a_missing_or_changed_piece(saved, tmp_path, pattern, harm, capsys):
    folder, name = damaged(saved, tmp_path / "copy", pattern, harm)
    assert draco_verify([str(folder)]) == 1
    assert f"FAILED. The piece `{name}`" in capsys.readouterr().err


@pytest.mark.parametrize("harm", [cut_short, Path.unlink])
def test_draco_verify_names_the_main_file(saved, tmp_path, harm):
    with pytest.raises(DracoError, match="meta.pt"):
        verify(str(damaged(saved, tmp_path / "copy", "meta.pt", harm)[0]))


def test_a_resume_refuses_a_missing_or_changed_piece_by_its_name(saved, tmp_path):
    harms = [("weights-1-*", flip), ("optimizer-1-*", flip), ("whole-0-*", Path.unlink), ("meta.pt", Path.unlink)]
    cases = [damaged(saved, tmp_path / str(at), *each) for at, each in enumerate(harms)]

    def run(rank):
        for folder, name in cases:
            with pytest.raises((DracoError, FileNotFoundError), match=name):
                fit(Sliced(noisy=True), ckpt_path=folder, max_adversaries=0)

    ranks.run(run, 2)


def test_a_replica_writes_the_piece_that_a_faulty_rank_gets_wrong(tmp_path):
    def run(rank):
        def write_wrongly(section, shard, parts, file, original=saving.write_piece):
            piece = original(section, shard, parts, file)
            if file is not None:
                file.write(b"!")
            return piece

        if rank == 1:
            saving.write_piece = write_wrongly
        fit(Sliced(), Saving(tmp_path / "a.ckpt", [1]), save_distributed_checkpoint=True, trainer={"max_steps": 1})

    outcomes = ranks.launch(run, 6)
    assert [each.error for each in outcomes] == [None] * 6
    assert any("the file differs from what was written" in text for text in outcomes[1].warnings)
    assert "in 4 pieces" in verify(str(tmp_path / "a.ckpt"))


def test_after_each_rename_of_a_save_the_folder_holds_one_whole_checkpoint(tmp_path):
    path = tmp_path / "checkpoints" / "last.ckpt"

    def run(rank):
        steps = []

        def replace(filesystem, source, target, original=storage.replace):
            original(filesystem, source, target)
            if path.exists():
                verify(str(path))
                steps.append(torch.load(path / "meta.pt")["global_step"])

        storage.replace = replace
        fit(
            Sliced(),
            Saving(path, [1, 2]),
            save_distributed_checkpoint=True,
            max_adversaries=0,
            trainer={"max_steps": 2},
        )
        return steps

    steps = ranks.run(run, 1)[0]
    assert steps == sorted(steps)
    assert min(steps.count(1), steps.count(2)) >= 3


@pytest.mark.extra
def test_one_form_replaces_the_other_and_model_checkpoint_keeps_the_best_folders(tmp_path):
    def run(rank):
        for is_folder in (False, True, False):
            options = {"save_distributed_checkpoint": is_folder, "trainer": {"max_steps": 1}}
            fit(Sliced(), Saving(tmp_path / "one.ckpt", [1]), **options)
            assert (tmp_path / "one.ckpt").is_dir() == is_folder
        keeper = pl.callbacks.ModelCheckpoint(tmp_path / "kept", monitor="val_loss", save_last="link")
        options = {"save_distributed_checkpoint": True, "trainer": {"enable_checkpointing": True, "max_epochs": 3}}
        fit(model := Sliced(), keeper, **options)
        return model.trainer.validate(model, model.trainer.val_dataloaders, "best"), keeper.best_model_score

    (validated,), best = ranks.run(run, 6)[0]
    assert validated["val_loss"] == best
    assert draco_verify(list(map(str, kept := list((tmp_path / "kept").iterdir())))) == 0
    assert len(kept) == 2


@pytest.mark.extra
def test_a_folder_in_s3_is_replaced_verified_and_resumed_from(endpoint):  # noqa: F811
    pytest.importorskip("s3fs")
    path, options = "s3://slices/checkpoints/last.ckpt", {"save_distributed_checkpoint": True}

    def run(rank):
        filesystem = s3_of_moto(endpoint)
        if rank == 0:
            filesystem.mkdir("slices", region_name=os.environ["AWS_DEFAULT_REGION"])
        unbroken = fit(Sliced(noisy=True), Saving(path), **options)
        resumed = fit(Sliced(noisy=True), ckpt_path=path, strict_resume=True, **options)
        assert same_bits(resumed.state, unbroken.state)
        return verify(path), filesystem.find("slices/checkpoints")

    for verdict, keys in ranks.run(run, 6, timeout=300):
        assert "in 5 pieces" in verdict
        assert [key.rpartition("/")[0] for key in keys] == [path.removeprefix("s3://")] * 7


class Averaging(pl.Callback):
    """It keeps slices of its own, and not all of them look like weights."""

    def setup(self, trainer, pl_module, stage):
        self.kept = None

    def on_train_batch_end(self, trainer, pl_module, *_):
        weight = pl_module.net[0][0].weight.detach()
        mean = weight.clone() if self.kept is None else self.kept["mean"].lerp(weight, 0.5)
        self.kept = {"mean": mean, "mask": weight > 0}

    def on_save_checkpoint(self, trainer, pl_module, checkpoint):
        checkpoint |= self.kept

    def on_load_checkpoint(self, trainer, pl_module, checkpoint):
        self.kept = {name: checkpoint[name] for name in ("mean", "mask")}


@pytest.mark.extra
@pytest.mark.parametrize("form", FORMS)
def test_a_scripts_own_slices_are_voted_and_come_back_sliced(tmp_path, form):
    path, options = tmp_path / "run" / "a.ckpt", {"save_distributed_checkpoint": form == "folder"}

    def run(rank):
        def swap(self, sends, receives, original=Traffic.swap_on_host):
            original(self, [(shard, torch.ones_like(part)) for shard, part in sends], receives)

        if rank == 1:
            Traffic.swap_on_host = swap
        fit(Sliced(), unbroken := Averaging(), Saving(path, [SAVED_AT]), **options)
        fit(Sliced(), resumed := Averaging(), ckpt_path=path, **options)
        return whole(unbroken.kept), whole(resumed.kept)

    assert all(same_bits(*each) for each in ranks.run(run, 6))
    if form == "file":
        checkpoint = torch.load(path)
        assert checkpoint["mask"].equal(checkpoint["state_dict"]["net.0.0.weight"] > 0)


@pytest.mark.extra
def test_a_slice_inside_an_object_is_refused(tmp_path):
    class Hiding(Sliced):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["hidden"] = SimpleNamespace(weight=self.net[0][0].weight.detach())

    errors = ranks.errors(lambda _: fit(Hiding(), Saving(tmp_path / "a.ckpt", [1]), max_adversaries=0), 2)
    assert all("entry 'hidden' has a sharded tensor inside an object" in error for error in errors)


@pytest.mark.parametrize("others", [[], ["config.json"]])
def test_a_file_replaces_a_folder_only_if_that_holds_nothing_else(saved, tmp_path, others):
    path = Path(shutil.copytree(saved[0] / "fsdp-folder.ckpt", tmp_path / "a.ckpt"))
    for name in others:
        (path / name).touch()
    before, file = sorted(path.iterdir()), CheckpointFile(TorchCheckpointIO(), path, None)
    file.draft({"epoch": 1}, digest_of({"epoch": 1}))
    with pytest.raises(IsADirectoryError) if others else nullcontext():
        file.publish()
    file.discard()
    assert list(tmp_path.iterdir()) == [path]
    assert sorted(path.iterdir()) == before if others else torch.load(path) == {"epoch": 1}


def test_containers_that_hold_each_other_are_looked_through_once():
    nodes = [{} for _ in range(30)]
    for node in nodes:
        node.update(enumerate(nodes))
    shared = [torch.ones(1)]
    assert list(leaves_of({"graph": nodes, "a": shared, "b": shared}, torch.Tensor)) == [("a", 0), ("b", 0)]


def test_only_a_folder_has_the_new_format_and_a_later_one_is_refused(saved):
    entry = torch.load(saved[0] / "fsdp-folder.ckpt" / "meta.pt")["draco"]
    assert (entry["version"], entry["pieces"]["shards"]) == (2, 2)
    assert entry["pieces"].keys() == {"shards", "tensors", "files", "metadata"}
    assert entry["pieces"]["tensors"][0] == [["state_dict", "net.0.0.weight"], [16, 8], "torch.float32", 0, 0]
    assert torch.load(saved[0] / "fsdp-file.ckpt")["draco"] == {"version": 1, "seed": 1}
    with pytest.raises(DracoError, match="format version 3"):
        read_stamp({"draco": entry | {"version": 3}}, None)
