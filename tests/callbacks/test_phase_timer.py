"""The delays here advance a clock of the test's own, so no real time is asserted."""

import csv
from types import SimpleNamespace

import pytest
from pytorch_lightning.loggers import CSVLogger

from lightning_draco import PhaseTimer
from lightning_draco.callbacks import phase_timer
from lightning_draco.coding import CyclicCode, RepetitionCode
from lightning_draco.coding.cyclic.encoder import CyclicEncoder
from lightning_draco.digest import base, host
from lightning_draco.protocol import lanes
from lightning_draco.reducers import lane
from lightning_draco.transport.transport import Transport
from tests.ranks import run
from tests.training import Classifier, train

PHASES = ("compute", "encode", "communicate", "decode")
CASES = [
    ({}, Classifier, "loss", "compute"),
    ({}, host, "blake3", "encode"),
    ({}, Transport, "receive", "communicate"),
    ({}, base, "xxh3_128_digest", "encode"),
    ({}, lane.TorchLane, "gather", "communicate"),
    ({}, lane.TorchLane, "sum", "communicate"),
    ({}, lanes, "tally", "decode"),
    ({"code": "cyclic"}, Classifier, "loss", "compute"),
    ({"code": "cyclic"}, CyclicEncoder, "add", "encode"),
    ({"code": "cyclic"}, Transport, "receive", "communicate"),
    ({"code": "cyclic"}, host, "blake3", "encode"),
    ({"code": "cyclic"}, Transport, "fetch", "communicate"),
    ({"code": "cyclic"}, CyclicCode, "decode", "decode"),
    ({"vote": "median"}, RepetitionCode, "decode", "decode"),
    ({"aggregator": "median"}, RepetitionCode, "winners", "decode"),
]


@pytest.mark.slow
def test_a_delay_shows_in_its_own_column_and_in_no_other(monkeypatch, tmp_path):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(phase_timer, "time", clock)

    def delayed(function):
        def wrapper(*args, **kwargs):
            clock.now += 1
            return function(*args, **kwargs)

        return wrapper

    def scenario(rank):
        for index, (options, owner, name, _) in enumerate(CASES):
            with monkeypatch.context() as patch:
                patch.setattr(owner, name, delayed(getattr(owner, name)))
                trainer = {"logger": CSVLogger(tmp_path, version=index), "log_every_n_steps": 1, "max_steps": 2}
                train(PhaseTimer(), model=Classifier(), trainer=trainer, **options)

    run(scenario, 6)
    for index, (*_, phase) in enumerate(CASES):
        with (tmp_path / f"lightning_logs/version_{index}/metrics.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if row["draco/time/compute"]]
        assert [[name for name in PHASES if float(row[f"draco/time/{name}"])] for row in rows] == [[phase]] * 2, index
