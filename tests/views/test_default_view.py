"""The default view counts processes, and says so wherever a script could take them for the ranks of a DDP job."""

import copy
import inspect
import os
import pickle
import re
import warnings

import pytest
import torch
import torch.distributed as dist
import torchmetrics
from pytorch_lightning import callbacks
from torch.utils.data import DataLoader, DistributedSampler

from lightning_draco import DracoError, DracoStrategy, FaultMonitor
from tests.ranks import run
from tests.training import Points, distance, loader, make_trainer, same_bits, state_of
from tests.views import scripts

pytestmark = pytest.mark.slow

SIZE_VARIABLES = ("PMI_SIZE", "WORLD_SIZE")
OURS = re.compile("draco_ddp|no check|outvoted")
FIX = 'strategy="draco_ddp"'


def line_of(owner, text):
    lines, first = inspect.getsourcelines(owner)
    return f"{inspect.getsourcefile(owner)}:{first + next(index for index, line in enumerate(lines) if text in line)} "


def heard(action):
    """What DRACO warned of, and the error with its notes if there was one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            action()
            error = []
        except Exception as raised:
            error = [" ".join([f"{type(raised).__name__}: {raised}", *getattr(raised, "__notes__", ())])]
    return [text for each in caught if OURS.search(text := str(each.message))] + error


def fit(module, strategy="draco", **options):
    trainer = make_trainer(strategy, **({"max_epochs": 1} | options))
    trainer.fit(module)
    return trainer


class Ordinary(scripts.Script):
    def __init__(self):
        super().__init__()
        self.accuracy = torchmetrics.Accuracy("multiclass", num_classes=3)

    def validation_step(self, batch, batch_idx):
        self.accuracy(self.embed(batch), batch[1])
        self.log("accuracy", self.accuracy)
        self.log("val_loss", self.loss(batch), sync_dist=True)
        self.all_gather(batch[1])
        self.harmless = self.global_rank, dict(os.environ), os.environ.copy()

    def val_dataloader(self):
        return DataLoader(Points(24), batch_size=4, sampler=DistributedSampler(Points(24)))

    def configure_callbacks(self):
        return [
            *(callbacks.EarlyStopping("val_loss"), callbacks.ModelCheckpoint(monitor="accuracy")),
            *(callbacks.Timer("00:01:00:00"), callbacks.SpikeDetection()),
        ]


class Others(scripts.Script):
    def setup(self, stage):
        self.size = int(next(os.environ[name] for name in SIZE_VARIABLES if name in os.environ))
        self.devices = self.trainer.num_devices
        dist.broadcast(torch.zeros(1), 0, group=dist.new_group(range(6)))


class OwnGroupInTheStep(scripts.Script):
    def training_step(self, batch, batch_idx):
        dist.all_reduce(torch.zeros(1), group=dist.new_group(range(6)))


class StraightToTheGroup(scripts.Script):
    def training_step(self, batch, batch_idx):
        dist.group.WORLD.allreduce([torch.zeros(1)]).wait()
        return self.loss(batch)


class StraightToTheGroupInAHook(scripts.Script):
    def on_train_batch_end(self, *_):
        dist.group.WORLD.allreduce([torch.zeros(1)]).wait()


class RawWriter(callbacks.BasePredictionWriter):
    def write_on_epoch_end(self, *_):
        dist.barrier()


class GatheringWriter(callbacks.BasePredictionWriter):
    def write_on_epoch_end(self, trainer, module, predictions, indices):
        labels = module.all_gather(torch.cat(predictions))
        trainer.strategy.barrier()
        self.seen = sorted(labels.flatten().tolist()), os.path.isdir(trainer.log_dir)


class Labels(scripts.Script):
    def predict_step(self, batch):
        return batch[1]


def predict(writer):
    make_trainer("draco", callbacks=[writer]).predict(Labels(), loader(8, shuffle=False))
    return getattr(writer, "seen", None)


def before_fit():
    return 0.1 * make_trainer("draco").world_size


class ByShard(scripts.Contrastive):
    def first_row(self):
        return self.trainer.strategy.shard_index


class Normalized(scripts.Script):
    """Looks at its layer as the run starts, since a forward pass through one needs a GPU."""

    def __init__(self):
        super().__init__()
        self.norm = torch.nn.BatchNorm1d(3)

    def on_train_start(self):
        group, total = self.norm.process_group, torch.tensor(self.trainer.strategy.shard_index + 1.0)
        dist.all_reduce(total, group=group)
        self.seen = type(self.norm), dist.get_process_group_ranks(group), dist.get_rank(group), total.item()
        self.copies = (
            copy.deepcopy(self.norm).process_group is group,
            pickle.loads(pickle.dumps(self.norm)).process_group,
        )


def job(rank):
    os.environ["WORLD_SIZE"] = "6"
    results = {"Others": heard(lambda: fit(Others())), "before fit": heard(before_fit)}
    for kind in (Ordinary, scripts.ScaledByWorldSize, scripts.CentredInAHook, StraightToTheGroupInAHook):
        os.environ["WORLD_SIZE"] = "6"
        results[kind.__name__] = heard(lambda kind=kind: fit(kind(), enable_checkpointing=True))

    total = torchmetrics.SumMetric()
    total.update(1.0)
    results["after fit"] = heard(lambda: total.compute()), total.compute().item()
    halve = torch.compile(lambda x: x / dist.get_world_size(), backend="eager", fullgraph=True)
    results["compiled"] = rank or halve(torch.tensor(12.0)).item()
    results["no replicas"] = heard(lambda: fit(scripts.CentredInAHook(), DracoStrategy(max_adversaries=0)))
    results["gathering writer"] = predict(GatheringWriter("epoch"))

    for liar in (None, 3):
        module, monitor = ByShard(), FaultMonitor()
        module.is_faulty = rank == liar
        fit(module, callbacks=[monitor])
        results["gathered", liar] = state_of(module), set(monitor.counts), monitor.lane_counts
    for name in ("draco", "draco_ddp"):
        fit(module := Normalized(), name, sync_batchnorm=True, limit_train_batches=1)
        results["normalized", name] = module.seen, module.copies, type(module.norm)

    for kind in (
        scripts.ContrastiveByTorch,
        scripts.Contrastive,
        scripts.Streamed,
        OwnGroupInTheStep,
        StraightToTheGroup,
    ):
        results[kind.__name__] = heard(lambda kind=kind: fit(kind()))
    results["raw writer"] = heard(lambda: predict(RawWriter("epoch")))
    return results


@pytest.fixture(scope="module")
def results():
    return run(job, 6)


def test_an_ordinary_script_and_one_with_no_replicas_hear_nothing(results):
    assert [(each["Ordinary"], each["no replicas"]) for each in results] == [([], [])] * 6


@pytest.mark.parametrize(
    ("name", "places"),
    [
        ("ScaledByWorldSize", [(scripts.ScaledByWorldSize, "0.05 *"), (scripts.ScaledByWorldSize, "12 //")]),
        ("CentredInAHook", [(scripts.CentredInAHook, "all_reduce("), (scripts.CentredInAHook, "world_size")]),
        ("before fit", [(before_fit, "world_size")]),
    ],
)
def test_each_line_is_named_once_and_by_one_process(results, name, places):
    texts = results[0][name]
    assert [text.partition("(")[0] for text in texts] == [line_of(*place) for place in places]
    assert all(FIX in text for text in texts)
    assert [each[name] for each in results[1:]] == [[]] * 5


def test_the_variable_the_devices_and_a_group_of_its_own_are_named_too(results):
    places = [line_of(Others, text) for text in ("SIZE_VARIABLES", "num_devices", "broadcast")]
    assert [text.partition("(")[0] for text in results[0]["Others"]] == places


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("ContrastiveByTorch", (scripts.ContrastiveByTorch, "all_gather")),
        ("OwnGroupInTheStep", (OwnGroupInTheStep, "all_reduce")),
        ("raw writer", (RawWriter, "barrier")),
    ],
)
def test_a_raw_collective_is_refused_where_it_would_do_harm(results, name, place):
    for each in results:
        assert each[name][-1].startswith(DracoError.__name__)
        assert line_of(*place) in each[name][-1]
        assert FIX in each[name][-1]


@pytest.mark.parametrize("name", ["StraightToTheGroup", "Streamed"])
def test_other_errors_name_the_fix(results, name):
    assert all(FIX in each[name][-1] for each in results)


def test_a_collective_with_no_line_to_name_is_still_warned_of(results):
    assert [FIX in text for text in results[0]["StraightToTheGroupInAHook"]] == [True]


def test_a_process_group_that_the_script_made_is_warned_of_once():
    def own_group(rank):
        dist.init_process_group("gloo", rank=rank, world_size=3)
        return [heard(lambda: fit(scripts.Script(), "draco_ddp", limit_train_batches=1)) for _ in range(2)]

    (text,), later = run(own_group, 3)[0]
    assert ("made its process group" in text, later) == (True, [])


def test_an_error_of_the_script_points_to_its_use_of_the_rank(results):
    error = results[5]["Contrastive"][-1]
    assert error.startswith("IndexError")
    assert line_of(scripts.Contrastive, "global_rank") in error
    assert FIX in error


def test_after_fit_a_metric_counts_processes_and_says_so(results):
    (text,), total = results[0]["after fit"]
    assert text.startswith(line_of(job, "total.compute"))
    assert total == 6


def test_a_compiled_function_may_read_the_world_size(results):
    assert results[0]["compiled"] == 2


def test_a_prediction_writer_may_gather(results):
    everything = sorted(Points(8).labels.tolist()), True
    assert [each["gathering writer"] for each in results] == [everything] * 2 + [None] * 4


def test_a_gather_with_gradients_trains_as_under_ddp(results):
    stock = run(lambda rank: state_of(fit(scripts.Contrastive(), "ddp").lightning_module), 2)[0]
    clean = results[0]["gathered", None][0]
    assert distance(clean, stock) < 1e-5
    assert all(same_bits(each["gathered", 3][0], clean) for each in results)
    assert [results[0]["gathered", liar][1:] for liar in (None, 3)] == [(set(), {}), ({3}, {})]


@pytest.mark.parametrize("name", ["draco", "draco_ddp"])
def test_sync_batch_norm_is_given_the_lanes_group(results, name):
    for rank, each in enumerate(results):
        lane = [0, 1] if name == "draco_ddp" else [rank - rank % 2, rank - rank % 2 + 1]
        assert each["normalized", name][:2] == ((torch.nn.SyncBatchNorm, lane, rank % 2, 3), (True, None))
        assert not issubclass(each["normalized", name][2], torch.nn.SyncBatchNorm)
