"""Today's code goes on from the files that the first release wrote."""

import json
import os
import shutil
from datetime import datetime

import pytest
import torch

from lightning_draco import FaultMonitor
from tests.ranks import run
from tests.release import runs
from tests.release.runs import V1

TOLERANCE = 1e-5
CODES = list(runs.SHARDS)
CHECKPOINTS = [(code, name) for code in CODES for name in runs.SAVED_AT_STEP]
COUNTS = {"repetition": ({2: 2, 3: 2, 4: 1, 5: 2}, {1: 2}), "cyclic": ({4: 2}, {})}


def load(code, name):
    return torch.load(V1 / code / name, weights_only=True)


def distance(weights, code):
    """The largest relative distance of any tensor from the one that the release's unbroken run ended with."""
    final = load(code, "final-weights.pt")
    assert weights.keys() == final.keys()
    distances = [(weights[name] - value).double().norm() / value.double().norm() for name, value in final.items()]
    return torch.stack(distances).max().item()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.fixture(scope="module")
def results(folder):
    """For each run, what each rank ended with."""
    shutil.copytree(V1, folder / "v1")

    def summary(model, monitor):
        counts = dict(monitor.counts), dict(monitor.lane_counts)
        return {"weights": model.state_dict(), "steps": model.steps_trained, "counts": counts}

    def resume(code, name, seed=None):
        # Under another folder name, `ModelCheckpoint` would leave its stored state unread.
        return summary(*runs.fit(code, code, seed=seed, ckpt_path=folder / "v1" / code / f"{name}.ckpt"))

    def scenario(rank):
        os.chdir(folder)
        found = {}
        for code in CODES:
            found[code, "unbroken"] = summary(*runs.fit_unbroken(code))
            found[code, "another seed"] = resume(code, "epoch-end", seed=runs.SEED + 1)
            found |= {(code, name): resume(code, name) for name in runs.SAVED_AT_STEP}
        return found

    ranks = run(scenario, runs.RANKS, nodes=runs.NODES)
    return {key: [found[key] for found in ranks] for key in ranks[0]}


@pytest.mark.parametrize(("code", "name"), CHECKPOINTS)
def test_a_resumed_run_ends_where_the_releases_unbroken_run_did(results, code, name):
    for result in results[code, name]:
        assert result["steps"] == list(range(runs.SAVED_AT_STEP[name] + 1, runs.EPOCHS * runs.STEPS_AN_EPOCH + 1))
        assert distance(result["weights"], code) < TOLERANCE


@pytest.mark.parametrize("code", CODES)
def test_the_same_program_trains_the_releases_model_from_the_start(results, code):
    for result in results[code, "unbroken"]:
        assert distance(result["weights"], code) < TOLERANCE


@pytest.mark.parametrize("code", CODES)
def test_a_run_resumed_with_another_seed_ends_far_away(results, code):
    assert distance(results[code, "another seed"][0]["weights"], code) > 1000 * TOLERANCE


@pytest.mark.parametrize(("code", "name"), CHECKPOINTS)
def test_a_resumed_monitor_has_the_checkpoints_counts(results, code, name):
    assert results[code, name][0]["counts"] == COUNTS[code]


@pytest.mark.parametrize("code", CODES)
def test_the_monitors_state_loads_whole(code):
    monitor, state = FaultMonitor(), load(code, "monitor-state.pt")
    monitor.load_state_dict(load(code, "monitor-state.pt"))
    assert (monitor.counts, monitor.lane_counts) == COUNTS[code]
    saved_again = monitor.state_dict()
    for key in ("counts", "lane_counts", "hosts"):
        assert saved_again[key] == state[key]


def events(folder, kind):
    lines = (folder / "repetition" / "draco-faults.jsonl").read_text().splitlines()
    return [event for event in map(json.loads, lines) if event["kind"] == kind]


def type_of(value):
    return {type(item) for item in value} if isinstance(value, list) else type(value)


@pytest.mark.usefixtures("results")
@pytest.mark.parametrize("kind", ["gradient", "protocol", "metrics", "state", "lane"])
def test_event_lines_keep_the_stored_keys_and_types(folder, kind):
    """Further keys may be added."""
    old, new = events(V1, kind)[0], events(folder, kind)
    assert new, f"the run wrote no event of the kind {kind!r}"
    for event in new:
        assert event.keys() >= old.keys()
        assert {key: type_of(event[key]) for key in old} == {key: type_of(value) for key, value in old.items()}
        assert datetime.fromisoformat(event["time"]).tzinfo is not None
