"""What is said of ranks that are lost and come back, from the event to `draco-report`."""

import json
import logging
from types import SimpleNamespace

import pytest
import torch

from lightning_draco import FaultMonitor
from lightning_draco.cli.report import main
from lightning_draco.data.seeding import Seeder
from lightning_draco.protocol.layout import lay_out_ranks
from lightning_draco.protocol.messages import Fault
from lightning_draco.protocol.roster import Roster
from lightning_draco.report.entries import read_entries
from lightning_draco.report.picture import draw
from lightning_draco.report.reporter import Reporter
from tests.report.lines import event, text


class Job:
    """Ten ranks in five lanes of two, each on a host of its own, with a reporter and a monitor."""

    def __init__(self, folder, monkeypatch):
        self.lead, self.path, self.alerts = 0, folder / "faults.jsonl", []
        self.hosts = [f"node-{rank}" for rank in range(10)]
        self.reporters, self.monitors, self.trainers = [], [], []
        monkeypatch.setattr("lightning_draco.callbacks.fault_monitor.runtime_of", lambda trainer, _: trainer.runtime)
        monkeypatch.setattr("lightning_draco.callbacks.fault_monitor.lookup", lambda *_: print)
        for rank in range(10):
            self._add(rank)

    def _add(self, rank):
        layout = lay_out_ranks(10, 5, 3)
        reporter = Reporter(Roster(rank, self.hosts), layout, trusts_rank_zero=False, lead=lambda: self.lead)
        monitor = FaultMonitor(self.path, lambda event: self.alerts.append((rank, event["kind"])))
        trainer = type("Trainer", (SimpleNamespace,), {"is_global_zero": property(lambda _: self.lead == rank)})(
            runtime=SimpleNamespace(reporter=reporter, seeder=Seeder(0, torch.device("cpu"))), loggers=[], global_step=0
        )
        monitor.setup(trainer, None, "fit")
        self.reporters.append(reporter), self.monitors.append(monitor), self.trainers.append(trainer)

    def tell(self, method, *arguments, without=()):
        for rank in set(range(10)) - set(without):
            getattr(self.reporters[rank], method)(*arguments)

    def summary(self, rank, capsys):
        self.monitors[rank].on_fit_end(self.trainers[rank], None)
        return capsys.readouterr().out.splitlines()


@pytest.fixture
def job(tmp_path, monkeypatch):
    return Job(tmp_path, monkeypatch)


def said(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_the_lead_of_the_moment_prints_writes_and_alerts(job, caplog):
    job.lead = 2
    job.tell("record_loss", 0, 5, "died", without=[0, 1])
    job.lead, job.hosts[0] = 0, "spare"
    job.tell("record_return", 0, 9)
    assert said(caplog) == [
        "[rank: 2] DRACO: At step 5, rank 0 (node-0) was lost: its process ended, or its link closed.",
        "[rank: 0] DRACO: At step 9, rank 0 (spare) joined again.",
    ]
    assert job.alerts == [(2, "lost"), (0, "joined")]
    lost, joined = map(json.loads, job.path.read_text().splitlines())
    assert [lost[key] for key in ("step", "rank", "host", "lane", "reason")] == [5, 0, "node-0", 0, "died"]
    job.tell("record", Fault(7, "gradient", 9))
    assert [json.loads(line)["version"] for line in job.path.read_text().splitlines()] == [3, 3, 2]
    assert (joined["host"], joined["lane"], joined.keys() - event(0, 0).keys()) == ("spare", 0, {"lane"})


def test_a_stand_ins_own_fault_is_left_to_a_replica_that_is_present(job, caplog):
    job.lead = 2
    job.tell("record_loss", 0, 1, "died"), job.tell("record_loss", 5, 1, "died")
    caplog.clear()
    job.tell("record", Fault(2, "gradient", 3)), job.tell("record", Fault(7, "gradient", 3))
    assert [line[:9] for line in said(caplog)] == ["[rank: 6]", "[rank: 2]"]


def test_with_no_monitor_the_lead_sums_up(job, caplog):
    job.lead = 2
    for reporter in job.reporters:
        reporter.listeners.clear()
    job.tell("record_loss", 0, 1, "silent")
    caplog.clear()
    job.tell("sum_up", without=[0, 1])
    assert said(caplog) == [
        "DRACO saw 1 fault event. Hosts to drain: node-0. Add a `FaultMonitor` to keep the evidence."
    ]


def test_with_no_monitor_a_lead_that_came_back_says_where_the_events_are(job, caplog):
    job.reporters[0].listeners.clear()
    job.reporters[0].note_own_return()
    job.reporters[0].sum_up()
    assert said(caplog) == [
        "DRACO: This rank was out of the job for a while, and its stand-in printed the events of that time. Add a"
        " `FaultMonitor` to keep the evidence."
    ]


def test_only_a_rank_that_raised_is_a_suspect_and_a_late_one_is_not_drained(job, capsys):
    for step, (rank, reason) in enumerate([(3, "raised"), (4, "died"), (6, "silent"), (9, "late"), (3, "raised")]):
        job.tell("record_loss", rank, step, reason)
        job.tell("record_return", rank, step), job.tell("record_return", rank ^ 1, step)
    assert job.monitors[0].counts == {3: 2}
    assert job.summary(0, capsys)[1:] == [
        "  rank 3 (node-3): a suspect in 2 steps",
        "  rank 3 (node-3): lost 2 times (raised)",
        "  rank 4 (node-4): lost 1 time (died)",
        "  rank 6 (node-6): lost 1 time (silent)",
        "  rank 9 (node-9): lost 1 time (late)",
        "Hosts to drain: node-3, node-4, node-6.",
    ]
    assert main([str(job.path), "--exclude"]) == 0
    assert capsys.readouterr() == ("node-3,node-4,node-6\n", "")


def test_a_returning_rank_takes_its_peers_counts_and_then_counts_as_they_do(job, capsys):
    faults = [Fault(7, "gradient", 4), Fault(5, "gradient", 4), Fault(3, "lane", 4), Fault(2, "lane", 4)]
    for rank, reporter in enumerate(job.reporters):
        for fault in faults[:: -1 if rank % 2 else 1]:
            reporter.record(fault)
    job.tell("record_loss", 8, 4, "died")
    job.tell("record_loss", 0, 5, "raised", without=[0])
    assert len({repr(monitor.state_dict()) for monitor in job.monitors[1:]}) == 1
    job.monitors[0]._import_results(job.monitors[2].state_dict())
    job.tell("record", Fault(0, "state", 5))
    assert job.monitors[0].counts == {0: 1, 5: 1, 7: 1}
    assert len({repr(monitor.state_dict()) for monitor in job.monitors}) == 1
    assert job.summary(0, capsys)[-1].endswith(f"run `draco-report {job.path}`.")


def test_a_checkpoints_losses_are_added_to_those_seen_while_it_was_loaded(job):
    job.tell("record_loss", 8, 4, "died")
    job.monitors[0].load_state_dict(job.monitors[2].state_dict())
    assert job.monitors[0].state_dict()["losses"] == [[8, "node-8", "died", 2]]


def lost(step, rank, reason):
    return event(step, rank, None, "lost", version=3, lane=0, reason=reason)


def joined(step, rank, **fields):
    return event(step, rank, None, "joined", version=3, lane=0, **fields)


@pytest.fixture
def story(tmp_path):
    events = [lost(5, 1, "died"), joined(9, 0), joined(9, 1, host="spare"), lost(20, 4, "late"), joined(21, 4)]
    (path := tmp_path / "faults.jsonl").write_text(text([*events, lost(30, 4, "late")]))
    return str(path)


def test_the_report_lists_the_lost_and_neither_their_lane_mates_nor_their_replacements(story, capsys):
    assert main([story]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "Ranks that were lost:",
        "Host    Ranks  Events  Steps  First  Last  Returns  Reasons",
        "node-4  4           2      2     20    30        1  late 2",
        "node-1  1           1      1      5     5        1  died 1",
        "",
        "Hosts to drain:",
        "  node-1: 1 event, step 5. At step 5, rank 1 was lost (died).",
    ]


def test_the_picture_marks_losses_and_returns(story):
    pytest.importorskip("matplotlib")
    figure = draw(read_entries(story, pytest.fail))
    labels = figure.axes[0].get_yticklabels()
    marks = {line.get_label(): list(line.get_xdata()) for line in figure.axes[0].lines}
    assert marks == {"lost": [5], "late": [20, 30], "came back": [9, 21]}
    assert {label.get_text(): label.get_weight() == "bold" for label in labels} == {
        "node-1 · rank 1": True,
        "spare · rank 1": False,
        "node-4 · rank 4": False,
    }
    assert figure.get_suptitle() == "3 events, and 2 returns. 1 host to drain, named in red."
