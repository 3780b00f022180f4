import csv
import json

import fsspec
from pytorch_lightning.loggers import CSVLogger

from lightning_draco import Adversary, DracoStrategy, FaultMonitor
from lightning_draco.callbacks.event_file import EventFile
from tests.ranks import launch
from tests.training import Classifier, loader, make_trainer, train


def read_events(folder):
    return [json.loads(line) for line in (folder / "draco-faults.jsonl").read_text().splitlines()]


def test_an_operator_gets_a_warning_event_lines_logged_counts_and_a_summary(tmp_path):
    def scenario(rank):
        liars = [Adversary(ranks=[2], start_step=1, stop_step=4), Adversary(ranks=[0], start_step=5, stop_step=6)]
        train(*liars, trainer={"default_root_dir": tmp_path, "logger": CSVLogger(tmp_path), "max_steps": 6})

    first, second, _ = launch(scenario, 3, nodes=3)
    assert [text for text in first.warnings if text.startswith("DRACO")] == [
        "DRACO: At step 1, rank 2 (node-2) sent a wrong gradient.",
        "DRACO: At step 5, rank 0 (node-0) sent a wrong gradient.",
    ]
    assert [(event["step"], event["rank"], event["host"], event["kind"]) for event in read_events(tmp_path)] == [
        *((step, 2, "node-2", "gradient") for step in (1, 2, 3)),
        (5, 0, "node-0", "gradient"),
    ]
    with (tmp_path / "lightning_logs/version_0/metrics.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert [float(last[f"draco/faults/{name}"]) for name in ("total", "rank_0", "rank_2")] == [4, 1, 3]
    assert "rank 2 (node-2): a suspect in 3 steps" in first.output
    # A faulty rank 0 could keep quiet, so its peers say what they saw too.
    assert "[rank: 1] DRACO: At step 5, rank 0 (node-0) sent a wrong gradient." in second.output


def test_a_spoiled_lane_is_reported_as_a_lane_with_no_rank_to_drain(tmp_path):
    class SpoilsSum(Adversary):
        def _forge(self, job, envelope, peer):
            return envelope

    def scenario(rank):
        return train(SpoilsSum(ranks=[3], target="protocol"), trainer={"default_root_dir": tmp_path, "max_steps": 2})

    result = launch(scenario, 6, nodes=3)[0].value
    assert (result.counts, result.lane_counts) == ({}, {1: 2})
    assert [(e["kind"], e["rank"], e["host"], e["ranks"], e["hosts"]) for e in read_events(tmp_path)] == [
        ("lane", None, None, [2, 3], ["node-1"])
    ] * 2


def test_a_liar_is_named_with_no_monitor_and_an_unwritable_file_stops_nothing(tmp_path):
    (tmp_path / "file").touch()

    def scenario(rank):
        for monitors in ([], [FaultMonitor(tmp_path / "file" / "events.jsonl")]):
            trainer = make_trainer(DracoStrategy(), callbacks=[Adversary(ranks=[1]), *monitors], max_steps=2)
            trainer.fit(Classifier(), loader())
        return monitors[0].counts

    first = launch(scenario, 3)[0]
    assert first.output.count("[rank: 0] DRACO: At step") == 1
    assert first.value == {1: 2}
    assert any("could not write" in text for text in first.warnings)


def test_an_object_store_gets_the_first_event_at_once_and_the_rest_together():
    events, store = EventFile("memory://run/events.jsonl"), fsspec.filesystem("memory")
    for step in range(3):
        events.add({"step": step})
    assert store.cat("/run/events.jsonl") == b'{"step": 0}\n'
    events.flush()
    assert store.cat("/run/events.jsonl").splitlines() == [b'{"step": %d}' % step for step in range(3)]
    store.rm("/run", recursive=True)
