import csv
import json
import socket

import fsspec
import pytest
import torch
from pytorch_lightning.loggers import CSVLogger

from lightning_draco import Adversary, DracoStrategy, FaultMonitor
from lightning_draco.callbacks.event_file import EventFile
from tests.ranks import launch, run
from tests.training import Classifier, loader, make_trainer, train


def read_events(folder):
    return [json.loads(line) for line in (folder / "draco-faults.jsonl").read_text().splitlines()]


def said(outcome):
    """The first sentence of each line about a fault, with all that stands before it."""
    return [line.partition(".")[0] for line in outcome.output.splitlines() if "DRACO: At step" in line]


def test_an_operator_gets_one_line_event_lines_logged_counts_and_a_summary(tmp_path):
    def scenario(rank):
        liars = [Adversary(ranks=[2], start_step=1, stop_step=4), Adversary(ranks=[0], start_step=5, stop_step=6)]
        train(*liars, trainer={"default_root_dir": tmp_path, "logger": CSVLogger(tmp_path), "max_steps": 6})

    first, second, third = launch(scenario, 3, nodes=3)
    # A faulty rank 0 could keep quiet about itself, so that is left to a replica.
    assert [said(outcome) for outcome in (first, second, third)] == [
        ["[rank: 0] DRACO: At step 1, rank 2 (node-2) sent a wrong gradient"],
        ["[rank: 1] DRACO: At step 5, rank 0 (node-0) sent a wrong gradient"],
        [],
    ]
    assert not any("DRACO" in text for text in first.warnings)
    assert [(event["step"], event["rank"], event["host"], event["kind"]) for event in read_events(tmp_path)] == [
        *((step, 2, "node-2", "gradient") for step in (1, 2, 3)),
        (5, 0, "node-0", "gradient"),
    ]
    with (tmp_path / "lightning_logs/version_0/metrics.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert [float(last[f"draco/faults/{name}"]) for name in ("total", "rank_0", "rank_2")] == [4, 1, 3]
    assert "rank 2 (node-2): a suspect in 3 steps" in first.output
    assert "Hosts to drain: node-0, node-2." in first.output


def test_a_spoiled_lane_is_reported_as_a_lane_with_no_rank_to_drain(tmp_path, monkeypatch):
    monkeypatch.setattr("lightning_draco.callbacks.sabotage.Sabotage._can_be_outvoted", lambda self, key: False)

    def scenario(rank):
        return train(Adversary(ranks=[3], target="protocol"), trainer={"default_root_dir": tmp_path, "max_steps": 2})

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
    assert len(said(first)) == 2
    (summary,) = [line for line in first.output.splitlines() if line.startswith("DRACO saw")]
    assert summary.startswith(f"DRACO saw 2 fault events. Hosts to drain: {socket.gethostname()}.")
    assert first.value == {1: 2}
    assert any("could not write" in text for text in first.warnings)


def test_on_fault_gets_each_event_on_rank_zero_and_can_spoil_nothing(tmp_path):
    def scenario(rank):
        alerts = []

        def alert(event):
            alerts.append(dict(event))
            event.clear()
            torch.rand(1)
            raise ConnectionError("The pager is down.")

        class Paging(FaultMonitor):
            pass

        monitor = Paging(tmp_path / "draco-faults.jsonl", on_fault=alert)
        return train(monitor, Adversary(ranks=[1], stop_step=2), trainer={"max_steps": 3}).counts, alerts

    first, *others = launch(scenario, 3)
    assert first.value == ({1: 2}, read_events(tmp_path))
    assert [outcome.value[1] for outcome in others] == [[], []]
    assert sum("`on_fault` raised ConnectionError: The pager is down." in text for text in first.warnings) == 2
    with pytest.raises(TypeError, match="`on_fault` must be a function"):
        FaultMonitor(on_fault="https://example.com/hook")


def test_an_object_store_gets_the_first_event_at_once_and_the_rest_together():
    events, store = EventFile("memory://run/events.jsonl"), fsspec.filesystem("memory")
    for step in range(3):
        events.add({"step": step})
    assert store.cat("/run/events.jsonl") == b'{"step": 0}\n'
    events.flush()
    assert store.cat("/run/events.jsonl").splitlines() == [b'{"step": %d}' % step for step in range(3)]
    store.rm("/run", recursive=True)


def test_a_lie_in_the_last_exchange_of_a_test_run_reaches_rank_zero_from_another_group():
    class Tested(Classifier):
        def test_step(self, batch, batch_idx):
            pass

        def on_test_epoch_end(self):
            self.all_gather(torch.tensor(float(self.global_rank == 3)))

    def scenario(rank):
        monitor = FaultMonitor()
        make_trainer(DracoStrategy(), callbacks=monitor).test(Tested(), loader(shuffle=False), verbose=False)
        return monitor.counts

    assert run(scenario, 6) == [{3: 1}] * 6
