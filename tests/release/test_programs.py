"""Programs written against the first release's docs, on six ranks of three hosts."""

import csv
import json
import logging
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

from lightning_draco import Adversary, DracoStrategy, FaultMonitor, PhaseTimer, RedundantDataModule
from tests.ranks import run
from tests.release.commands import command
from tests.release.programs import Line, LineHooks, numbers
from tests.release.runs import NODES, QUIET, RANKS, TIMEOUT, log_records

NAMESPACES = {"pytorch_lightning": pl, "lightning.pytorch": lightning.pytorch}
DIRECTION = torch.tensor([1.0, 2.0, 3.0])
STEPS = 4
# Two shards go through the numbers from 1 to 8, and each step takes their mean.
CLEAN_WEIGHTS = (-18 * DIRECTION).tolist()

each_namespace = pytest.mark.parametrize("namespace", NAMESPACES)


def make_trainer(strategy, namespace=pl, **options):
    return namespace.Trainer(
        strategy=strategy, devices=RANKS // NODES, num_nodes=NODES, **(QUIET | {"max_epochs": 1} | options)
    )


def place(trainer):
    """Where this rank stands, for Lightning, for torch.distributed and for the data."""
    total = torch.tensor(trainer.global_rank)
    dist.all_reduce(total)
    return {
        "lightning": (trainer.global_rank, trainer.world_size, trainer.local_rank, trainer.node_rank),
        "torch": (dist.get_rank(), dist.get_world_size(), total.item()),
        "shard": (trainer.strategy.shard_index, trainer.strategy.num_shards),
        "sampler": tuple(trainer.distributed_sampler_kwargs[key] for key in ("rank", "num_replicas")),
    }


def collectives(strategy):
    value = torch.tensor([strategy.shard_index + 1.0])
    strategy.barrier()
    return {
        "broadcast": strategy.broadcast({"from": strategy.global_rank}),
        "broadcast from 3": strategy.broadcast(strategy.global_rank, src=3),
        "mean": strategy.reduce(value.clone()).item(),
        "sum": strategy.reduce(value.clone(), reduce_op="sum").item(),
        "all_gather": strategy.all_gather(value).tolist(),
    }


def expected_collectives(num_shards):
    values = range(1, num_shards + 1)
    return {
        "broadcast": {"from": 0},
        "broadcast from 3": 3,
        "mean": sum(values) / num_shards,
        "sum": sum(values),
        "all_gather": [[value] for value in values],
    }


def attacked_program(namespace, folder):
    """Uses all callbacks with ``strategy="draco"``. Returns its Trainer and what it saw."""
    seen = {}

    class Model(LineHooks, namespace.LightningModule):
        def setup(self, stage):
            seen["place"] = place(self.trainer)

        def on_train_epoch_end(self):
            shard = torch.tensor(float(self.trainer.strategy.shard_index))
            seen["gathered"] = self.all_gather(shard).tolist()
            self.log("shards", shard + 1, sync_dist=True, reduce_fx="sum")

    model, monitor = Model(), FaultMonitor()
    liars = [Adversary(stop_step=3), Adversary(ranks=[5], target="protocol", start_step=3, stop_step=4)]
    trainer = make_trainer(
        "draco",
        namespace,
        callbacks=[*liars, monitor, PhaseTimer()],
        logger=namespace.loggers.CSVLogger(folder, name="logs", version=0),
        log_every_n_steps=1,
        default_root_dir=folder,
    )
    trainer.fit(model, numbers(2 * STEPS))
    return trainer, seen | {
        "weights": model.weight.tolist(),
        "batches": model.batches,
        "synced": trainer.callback_metrics["shards"].item(),
        "counts": (dict(monitor.counts), dict(monitor.lane_counts)),
    }


class Numbers(pl.LightningDataModule):
    def train_dataloader(self):
        self.place = place(self.trainer)
        return numbers(24)


def wrapped_program(strategy):
    """Keeps the global batch at 12. Returns its Trainer and what it saw."""
    model, data = Line(), RedundantDataModule(Numbers(), global_batch_size=12)
    trainer = make_trainer(strategy)
    trainer.fit(model, datamodule=data)
    return trainer, {"place": data.place, "weights": model.weight.tolist(), "batches": model.batches}


def use_after_fit(trainer, path):
    with log_records() as records:
        trainer.save_checkpoint(path)
    lines = [record.getMessage() for record in records if record.levelno == logging.INFO]
    return {"log": lines, "collectives": collectives(trainer.strategy)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("programs")


@pytest.fixture(scope="module")
def seen(folder):
    """For each program, what each rank saw. All run in the same processes, one after another."""

    def scenario(rank):
        found, trainers = {}, {}
        for name, namespace in NAMESPACES.items():
            trainers[name], found[name] = attacked_program(namespace, folder / name)
            found[name, "at once"] = use_after_fit(trainers[name], folder / name / "at once.ckpt")
        strategies = {"repetition": "draco", "plain": DracoStrategy(0, timeout=TIMEOUT), "cyclic": "draco_cyclic"}
        for name, strategy in strategies.items():
            trainers[name], found[name] = wrapped_program(strategy)
        for name, trainer in trainers.items():
            found[name, "later"] = use_after_fit(trainer, folder / name / "later.ckpt")
        return found

    ranks = run(scenario, RANKS, nodes=NODES)
    return {key: [found[key] for found in ranks] for key in ranks[0]}


SHARDS = dict.fromkeys([*NAMESPACES, "repetition"], 2) | {"plain": 6, "cyclic": 6}
AFTER_FIT = [(name, "at once") for name in NAMESPACES] + [(name, "later") for name in SHARDS]
WITNESSES = dict.fromkeys([*NAMESPACES, "repetition"], (0, 2, 4)) | {"plain": (0,), "cyclic": (0, 1, 2)}


@pytest.mark.parametrize("program", SHARDS)
def test_ranks_and_the_default_group_count_all_processes_and_shards_count_the_data(seen, program):
    for rank, found in enumerate(seen[program]):
        shard = (rank % SHARDS[program], SHARDS[program])
        assert found["place"] == {
            "lightning": (rank, 6, rank % 2, rank // 2),
            "torch": (rank, 6, sum(range(6))),
            "shard": shard,
            "sampler": shard,
        }


@each_namespace
def test_each_shard_gets_the_batches_of_ddps_rank_and_the_attack_changes_nothing(seen, namespace):
    data = range(1, 2 * STEPS + 1)
    for rank, found in enumerate(seen[namespace]):
        sampler = torch.utils.data.DistributedSampler(data, num_replicas=2, rank=rank % 2)
        assert found["batches"] == [batch.tolist() for batch in DataLoader(data, sampler=sampler)]
        assert found["weights"] == CLEAN_WEIGHTS


@each_namespace
def test_syncs_count_each_shard_once(seen, namespace):
    assert [(found["gathered"], found["synced"]) for found in seen[namespace]] == [([0, 1], 3)] * RANKS


@each_namespace
def test_the_monitor_counts_the_drawn_liars_and_the_spoiled_lane(seen, folder, namespace):
    assert seen[namespace][0]["counts"] == ({3: 2, 4: 1, 5: 1}, {2: 1})
    events = [json.loads(line) for line in (folder / namespace / "draco-faults.jsonl").read_text().splitlines()]
    drawn = [(event["step"], event["rank"], event["host"], event["kind"]) for event in events if event["step"] < 3]
    assert drawn == [(0, 3, "node-1", "gradient"), (1, 3, "node-1", "gradient"), (2, 4, "node-2", "gradient")]
    lanes = [(event["lane"], event["ranks"], event["hosts"]) for event in events if event["kind"] == "lane"]
    assert lanes == [(2, [4, 5], ["node-2"])]


@pytest.mark.usefixtures("seen")
@each_namespace
def test_loggers_get_the_documented_names(folder, namespace):
    with (folder / namespace / "logs/version_0/metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    logged = {name: [float(row[name]) for row in rows if row[name]] for name in rows[0]}
    faults = {"total": 4, "rank_3": 2, "rank_4": 1, "rank_5": 1, "lane_2": 1}
    assert {name: logged[f"draco/faults/{name}"][-1] for name in faults} == faults
    for phase in ("compute", "encode", "communicate", "decode"):
        seconds = logged[f"draco/time/{phase}"]
        assert len(seconds) == STEPS
        assert min(seconds) >= 0
        assert sum(seconds) > 0


def test_a_global_batch_holds_the_same_samples_under_every_method(seen):
    def global_batches(program):
        shards = [found["batches"] for found in seen[program][: SHARDS[program]]]
        return [sorted(sample for batch in step for sample in batch) for step in zip(*shards, strict=True)]

    first, second = global_batches("repetition")
    assert (len(first), sorted(first + second)) == (12, list(range(1, 25)))
    assert global_batches("cyclic") == global_batches("plain") == [first, second]
    for program in ("repetition", "cyclic", "plain"):
        assert seen[program][0]["weights"] == pytest.approx((-25 * DIRECTION).tolist(), rel=1e-5)


@pytest.mark.parametrize(("program", "when"), AFTER_FIT)
def test_collectives_work_after_fit_and_after_newer_trainers(seen, program, when):
    assert [found["collectives"] for found in seen[program, when]] == [expected_collectives(SHARDS[program])] * RANKS


@pytest.mark.parametrize(("program", "when"), AFTER_FIT)
def test_a_checkpoint_saved_after_fit_holds_that_trainers_model_and_has_receipts(seen, folder, program, when):
    path = folder / program / f"{when}.ckpt"
    assert torch.load(path, weights_only=True)["state_dict"]["weight"].tolist() == seen[program][0]["weights"]
    receipts = {receipt.name for receipt in (folder / ".draco-receipts" / program / f"{path.name}.d").iterdir()}
    assert receipts == {f"rank-{rank}.json" for rank in WITNESSES[program]}
    assert command("draco-verify", path)[0] == 0


@pytest.mark.parametrize(("program", "when"), AFTER_FIT)
def test_each_rank_with_a_receipt_logs_the_digest_that_verify_takes(seen, folder, program, when):
    path = folder / program / f"{when}.ckpt"
    for rank in WITNESSES[program]:
        line = rf"^\[rank: {rank}\] DRACO: {re.escape(str(path))} has the digest ([0-9a-f]{{64}})$"
        (digest,) = re.findall(line, "\n".join(seen[program, when][rank]["log"]), flags=re.MULTILINE)
        assert command("draco-verify", path, "--digest", digest)[0] == 0


def largest(vectors):
    return vectors.max(dim=0).values


def negated(own):
    return -own


def hiding(honest):
    return honest.mean(dim=0) + 1


# Each shard's gradient is its one number times `DIRECTION`, so a step shows what the method made of those numbers.
METHODS = {
    "server": ({"topology": "server"}, [1, 4], 2.5),
    "peer": ({"topology": "peer", "fault_domain": "host", "audit_every_n_steps": 1}, [1, 4], 2.5),
    "by rank": ({"fault_domain": "rank", "process_group_backend": "gloo"}, [1, 4], 2.5),
    "median vote": ({"vote": "median"}, [1, 4], 2.5),
    "two adversaries": ({"max_adversaries": 2}, [4], 4),
    "mean": ({"code": "none"}, [1, 2, 4, 4, 9, 100], 20),
    "median": ({"code": "none", "aggregator": "median"}, [1, 2, 4, 4, 9, 100], 4),
    "trimmed_mean": ({"code": "none", "aggregator": "trimmed_mean"}, [1, 2, 4, 4, 9, 100], 4.75),
    "geometric_median": ({"code": "none", "aggregator": "geometric_median"}, [1, 2, 4, 4, 9, 100], 4),
    "krum": ({"code": "none", "aggregator": "krum"}, [1, 2, 4, 4, 9, 100], 2),
    "function": ({"code": "none", "aggregator": largest}, [1, 2, 4, 4, 9, 100], 100),
}

# What the liar sends in place of `DIRECTION`, which is every rank's gradient.
ATTACKS = {
    "reversed_gradient": ({}, -100 * DIRECTION),
    "scale": ({"attack_kwargs": {"scale": 2}}, -2 * DIRECTION),
    "constant": ({"attack": "constant"}, torch.full([3], -100.0)),
    "value": ({"attack": "constant", "attack_kwargs": {"value": 7}}, torch.full([3], 7.0)),
    "gaussian": ({"attack": "gaussian", "attack_kwargs": {"mean": 5, "std": 0}}, torch.full([3], 5.0)),
    "nan": ({"attack": "nan"}, torch.full([3], torch.nan)),
    "alie": ({"attack": "alie", "attack_kwargs": {"z": 1}}, DIRECTION),
    "inner_product": ({"attack": "inner_product"}, -0.1 * DIRECTION),
    "epsilon": ({"attack": "inner_product", "attack_kwargs": {"epsilon": 3}}, -3 * DIRECTION),
    "function": ({"attack": negated}, -DIRECTION),
    "colluding function": ({"attack": hiding, "colluding": True}, DIRECTION + 1),
}


def one_step(strategy, samples, *callbacks):
    """The gradient that one step applies."""
    model = Line()
    make_trainer(DracoStrategy(**strategy, timeout=TIMEOUT), callbacks=list(callbacks)).fit(model, DataLoader(samples))
    return -model.weight.detach()


@pytest.mark.slow
def test_each_documented_method_applies_its_update():
    def scenario(rank):
        return {name: one_step(options, samples) for name, (options, samples, _) in METHODS.items()}

    expected = {name: result * DIRECTION for name, (_, _, result) in METHODS.items()}
    for found in run(scenario, RANKS, nodes=NODES):
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)


@pytest.mark.slow
def test_each_documented_attack_sends_its_values():
    def sent(**options):
        undefended = {"code": "none", "aggregator": lambda vectors: vectors[2]}
        return one_step(undefended, [1] * RANKS, Adversary(ranks=[2], **options))

    def scenario(rank):
        found = {name: sent(**options) for name, (options, _) in ATTACKS.items()}
        return found, sent(attack="bit_flip", attack_kwargs={"bit": 31})

    found, sign_flipped = run(scenario, RANKS, nodes=NODES)[0]
    torch.testing.assert_close(found, {name: lie for name, (_, lie) in ATTACKS.items()}, equal_nan=True)
    assert sorted((sign_flipped / DIRECTION).tolist()) == [-1, 1, 1]


@pytest.mark.parametrize(
    "start_method",
    [
        pytest.param("popen", marks=pytest.mark.slow),
        pytest.param("fork", marks=pytest.mark.extra),
        pytest.param("spawn", marks=pytest.mark.extra),
        pytest.param("forkserver", marks=pytest.mark.extra),
    ],
)
def test_a_script_that_starts_its_own_ranks_gets_the_model_and_the_counts(tmp_path, start_method):
    words = [sys.executable, "-m", "tests.release.programs", start_method, tmp_path]
    with subprocess.Popen(words, cwd=Path(__file__).parents[2], start_new_session=True) as script:
        try:
            assert script.wait(timeout=240) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(script.pid, signal.SIGKILL)
    weights = (-10 * DIRECTION).tolist()
    assert json.loads((tmp_path / "result.json").read_text()) == [weights, [[1, 4]]]
    assert torch.load(tmp_path / "after.ckpt", weights_only=True)["state_dict"]["weight"].tolist() == weights
