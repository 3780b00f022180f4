"""Under "draco_ddp" a script sees, and computes, what it would under DDP. Stock DDP is the oracle."""

import gc
import os
import weakref
from pathlib import Path

import lightning_fabric
import pytest
import torch
import torch.distributed as dist
import torchmetrics
from pytorch_lightning.callbacks import BasePredictionWriter, ModelCheckpoint
from pytorch_lightning.utilities import rank_zero_only
from torch.utils.data import DataLoader, Dataset

from lightning_draco import Adversary, DracoStrategy, FaultMonitor
from tests.ranks import errors, launch, run
from tests.step.table import names, selected
from tests.training import distance, make_trainer, same_bits, state_of
from tests.views import scripts

# Each script, with its liar.
SCRIPTS = {"ScaledByWorldSize": 0, "Contrastive": 1, "ContrastiveByTorch": 2, "CentredInAHook": 3, "Ring": 4}
SCRIPTS |= {"Streamed": 5, "WithObjects": 3, "Masked": 0, "GuardedAgainstNan": 0}
# The tests that take no script's name need these.
QUICK = ("Contrastive", "WithObjects")


def fit(module, strategy, *callbacks, **options):
    monitors = [] if strategy == "ddp" else [FaultMonitor()]
    trainer = make_trainer(strategy, callbacks=[*callbacks, *monitors], **({"max_epochs": 1} | options))
    trainer.fit(module)
    return trainer, [(set(monitor.counts), set(monitor.lane_counts)) for monitor in monitors]


@pytest.fixture(scope="module")
def trained(request):
    """Each script's weights under DDP, and under DRACO with no liar, with wrong activations and with wrong messages."""
    chosen = selected(request, SCRIPTS) | {name: SCRIPTS[name] for name in QUICK}

    def train(name, strategy, *callbacks, is_faulty=False):
        module = getattr(scripts, name)()
        module.is_faulty = is_faulty
        _, named = fit(module, strategy, *callbacks)
        return state_of(module), named

    def under_draco(rank):
        results = {}
        for name, liar in chosen.items():
            attack = Adversary("gaussian", ranks=[liar], target="protocol" if liar % 2 else "gradient")
            results[name] = [
                train(name, "draco_ddp"),
                train(name, "draco_ddp", is_faulty=rank == liar),
                train(name, "draco_ddp", attack),
            ]
        return results

    stock = run(lambda rank: {name: train(name, "ddp")[0] for name in chosen}, 2)[0]
    outcomes = launch(under_draco, 6)
    assert [outcome.trace for outcome in outcomes] == [""] * 6
    return stock, outcomes


@pytest.mark.parametrize("name", names(SCRIPTS, slow=SCRIPTS.keys() - QUICK))
def test_a_script_trains_as_under_ddp_whoever_lies(trained, name):
    (stock, outcomes), liar = trained, SCRIPTS[name]
    (clean, _), *_ = outcomes[0].value[name]
    assert distance(clean, stock[name]) < 1e-5
    assert distance(clean, state_of(getattr(scripts, name)())) > 1e-2
    for outcome in outcomes:
        assert all(same_bits(state, clean) for state, _ in outcome.value[name])
    clean, faulty, attacked = (named for _, [named] in outcomes[0].value[name])
    assert (clean, faulty, attacked[0]) == ((set(), set()), ({liar}, set()), {liar})


def test_only_a_value_that_is_a_processs_own_is_warned_of(trained):
    ours = {text for outcome in trained[1] for text in outcome.warnings if "scripts.py" in text or "DRACO" in text}
    assert ["all_gather_object" in text for text in ours] == [True]


def test_with_no_replicas_wrong_activations_change_the_model(trained):
    def train(rank):
        module = scripts.Contrastive()
        module.is_faulty = rank == 1
        fit(module, DracoStrategy(max_adversaries=0, view="ddp"))
        return state_of(module)

    assert distance(run(train, 2)[0], trained[0]["Contrastive"]) > 1e-3


class Calls(scripts.Script):
    def on_train_start(self):
        self.results = scripts.every_collective(self)


@pytest.mark.slow
def test_every_collective_gives_ddps_result_and_names_only_the_liar():
    cases = [({}, None), ({}, 2), ({}, 3), ({}, 9), ({"topology": "server"}, 5)]  # rank 9 is a spare

    def calls(strategy, is_faulty=False):
        module = Calls()
        module.is_faulty = is_faulty
        _, named = fit(module, strategy, limit_train_batches=1)
        return module.results, named

    stock = run(lambda rank: calls("ddp")[0], 3)
    results = run(lambda rank: [calls(DracoStrategy(view="ddp", **each), rank == liar) for each, liar in cases], 10)
    for rank, of_rank in enumerate(results):
        for (_, liar), (result, _) in zip(cases, of_rank, strict=True):
            assert rank == liar or result == stock[rank % 3]
    assert [named for _, [(named, _)] in results[0]] == [{liar} - {None} for _, liar in cases]


class Numbers(Dataset):
    """What a loader's worker sees."""

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]), dist.get_rank(), dist.get_world_size()


def note(name):
    with open(name, "a") as file:
        file.write("x")


class Counts(scripts.Script):
    def prepare_data(self):
        note("prepared")

    def setup(self, stage):
        rank_zero_only(note)("rank_zero_only")
        if self.global_rank == 0:
            note("global_rank")
        worker = next(iter(DataLoader(Numbers(), None, num_workers=1)))
        self.seen = [(self.global_rank, self.trainer.world_size), tuple(worker[:2]), tuple(worker[2:])]

    def predict_step(self, batch):
        return batch[1]


class Writer(BasePredictionWriter):
    def write_on_epoch_end(self, trainer, module, predictions, indices):
        gathered = [None] * trainer.world_size
        dist.all_gather_object(gathered, torch.cat(predictions))
        trainer.strategy.barrier()
        if trainer.global_rank == 0:
            note(trainer.strategy.broadcast("written"))
            torch.save(torch.cat(gathered), "predictions.pt")
        else:
            trainer.strategy.broadcast(None)


@pytest.mark.slow
def test_the_script_sees_the_lane_and_lightning_acts_once():
    def job(rank):
        # As torchrun sets them.
        os.environ.update(TORCHELASTIC_RUN_ID="job", RANK=str(rank), WORLD_SIZE="6", GROUP_RANK=str(rank // 2))
        module = Counts()
        early = make_trainer("draco_ddp", callbacks=[Writer("epoch")])
        seen = [(early.global_rank, early.world_size)]
        trainer, _ = fit(module, "draco_ddp", ModelCheckpoint("saved"), enable_checkpointing=True)
        files = {path.name: path.read_text() for path in Path().iterdir() if path.suffix == "" and path.is_file()}
        truth = trainer.strategy.process_rank, trainer.strategy.lane_index, trainer.is_global_zero, trainer.local_rank
        seen += [*module.seen, (trainer.global_rank, trainer.world_size), (dist.get_rank(), dist.get_world_size())]

        total, freed = torchmetrics.SumMetric(), weakref.ref(module)
        total.update(trainer.global_rank + 1.0)
        del trainer, module
        gc.collect()
        after = total.compute().item(), freed() is None, os.environ["RANK"]
        early.predict(Counts(), DataLoader(scripts.Points(8), batch_size=2))
        written = Path("written").read_text(), sorted(torch.load("predictions.pt").tolist())
        stock, _ = fit(scripts.Script(), "ddp")
        return (
            seen,
            truth,
            files,
            after,
            written,
            (stock.global_rank, dist.get_world_size()),
            len(list(Path("saved").glob("*.ckpt"))),
        )

    for rank, (seen, truth, files, after, written, stock, saved) in enumerate(run(job, 6, nodes=3)):
        assert seen == [(rank % 2, 2)] * 6
        assert truth == (rank, rank // 2, rank == 0, rank % 2)
        # Lightning prepares the data once on each node.
        assert files == {"prepared": "xxx", "rank_zero_only": "x", "global_rank": "xxx"}
        assert after == (3, True, str(rank))
        assert written == ("x", sorted(scripts.Points(8).labels.tolist()))
        assert (stock, saved) == ((rank, 6), 1)


@pytest.mark.slow
def test_what_a_script_keeps_from_one_run_serves_the_next_and_no_other_job_sees_the_lane():
    class Keeps(scripts.Script):
        def setup(self, stage):
            if not hasattr(self, "group"):
                self.group, self.gather = dist.new_group([1, 0]), dist.all_gather_object
            self.seen = [None, None]
            self.gather(self.seen, dist.get_rank(self.group), group=self.group)

    def job(rank):
        module = Keeps()
        for _ in range(2):
            fit(module, "draco_ddp", limit_train_batches=1)
        # The receiver meets the sender in a barrier before it takes the value.
        value = torch.tensor(7.0 * (1 - dist.get_rank()))
        work = dist.irecv(value, 0) if dist.get_rank() else dist.send(value, 1)
        dist.barrier()
        assert work is None or work.wait()
        doubled = torch.compile(lambda x: dist.all_reduce(x) or x, backend="eager")(value.clone())
        fabric = lightning_fabric.Fabric(accelerator="cpu", devices=6, strategy="ddp")
        fabric.launch()
        return module.seen, doubled.item(), fabric.all_reduce(1, reduce_op="sum").item()

    assert run(job, 6) == [([0, 1], 14, 6)] * 6


@pytest.mark.slow
def test_a_shard_that_was_read_early_and_turns_out_to_be_another_is_an_error():
    def job(rank):
        # The launcher deals the ranks round the nodes.
        os.environ.update(TORCHELASTIC_RUN_ID="job", RANK=str(rank), WORLD_SIZE="6")
        os.environ.update(GROUP_RANK=str(rank % 3), LOCAL_RANK=str(rank // 3))
        trainer = make_trainer("draco_ddp")
        assert trainer.global_rank in (0, 1)
        trainer.fit(scripts.Script())

    assert all(f"{__file__}:" in error and "Read those in `setup()`" in error for error in errors(job, 6, nodes=3))


def alone_in_a_sum(module):
    dist.all_reduce(torch.tensor(0.9 if module.trainer.is_global_zero else 0.0))


def alone_in_a_packed_sum(module):
    dist.all_reduce(torch.tensor([12, 0.9 if module.trainer.is_global_zero else 0.0]))


def alone_in_a_later_broadcast(module):
    scale = torch.ones(1)
    for factor in (1, 2):
        dist.broadcast(scale.mul_(factor if module.trainer.is_global_zero else 1), 0)


def alone_in_a_call(module):
    if module.trainer.is_global_zero:
        dist.all_reduce(torch.ones(1))


def alone_in_a_broadcast(module):
    dist.broadcast(torch.tensor(7 if module.trainer.is_global_zero else 3), 0)


def alone_in_a_subgroup(module):
    first = dist.new_group([0])
    if module.trainer.is_global_zero:
        dist.all_reduce(torch.ones(1), group=first)


def counts_processes(module):
    dist.new_group(range(6))


def receives_from_anyone(module):
    dist.recv(torch.zeros(1))


def hides_pickles(module, gather=dist.all_gather_object):
    gather([None] * 2, 1)


BROKEN_RULES = {
    alone_in_a_sum: ("test_ddp_view.py", "comes from rank 0 alone", "in place of `is_global_zero`"),
    alone_in_a_packed_sum: ("test_ddp_view.py", "comes from rank 0 alone"),
    alone_in_a_later_broadcast: ("test_ddp_view.py", "rank 0 sent other numbers"),
    alone_in_a_call: ("test_ddp_view.py", "out of step", "'torch.distributed.all_reduce'"),
    alone_in_a_broadcast: ("test_ddp_view.py", "rank 0 sent other numbers", "`if global_rank == 0`"),
    alone_in_a_subgroup: ("out of step", "`torch.distributed.all_reduce` at"),
    counts_processes: ("test_ddp_view.py", "the script sees a job with the ranks 0 to 1"),
    receives_from_anyone: ("test_ddp_view.py", "has no `src`"),
    hides_pickles: ("imported under another name",),
}


@pytest.mark.slow
def test_a_script_that_leaves_the_views_rules_is_told_where():
    def job(rank):
        found = []
        for hook in BROKEN_RULES:
            with pytest.raises(Exception) as caught:  # noqa: PT011 (the text is checked below)
                fit(type("Module", (scripts.Script,), {"on_train_start": hook})(), "draco_ddp")
            found.append(str(caught.value))
        return found

    for phrases, error in zip(BROKEN_RULES.values(), run(job, 6)[0], strict=True):
        assert all(phrase in error for phrase in phrases), error
