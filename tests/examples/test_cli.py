"""LightningCLI chooses the strategy by name or from YAML, in both of Lightning's namespaces."""

import csv
import inspect
import json
from pathlib import Path

import pytest
import yaml

from lightning_draco import Adversary, DracoStrategy, FaultMonitor, PhaseTimer
from tests.examples.commands import EXAMPLES, python

CONFIG = EXAMPLES / "cli.yaml"


@pytest.fixture
def script(request, tmp_path) -> Path:
    pytest.importorskip(request.param)
    copy = tmp_path / "cli.py"
    copy.write_text((EXAMPLES / "cli.py").read_text().replace("pytorch_lightning", request.param))
    return copy


def logged_rows(folder: Path) -> list[dict[str, str]]:
    (log,) = folder.glob("lightning_logs/*/metrics.csv")
    return list(csv.DictReader(log.read_text().splitlines()))


def fit(script: Path, *options: str) -> str:
    logger = ["--trainer.logger=CSVLogger", "--trainer.logger.save_dir=."]
    return python(script, "fit", *options, *logger, cwd=script.parent, timeout=120)


@pytest.mark.extra
@pytest.mark.parametrize("script", ["pytorch_lightning", "lightning.pytorch"], indirect=True)
def test_the_strategy_is_chosen_by_name(script):
    fit(
        script,
        "--trainer.strategy=draco_ddp",
        "--trainer.accelerator=cpu",
        "--trainer.devices=3",
        "--trainer.max_epochs=1",
    )
    (row,) = logged_rows(script.parent)
    assert float(row["accuracy"]) > 0.7
    # Three ranks are one group, so an epoch is all 45 batches, where DDP's would be 15.
    assert int(row["step"]) == 44
    # Each of the three has the global rank 0, and one saves the config.
    assert len(list(script.parent.glob("lightning_logs/*/config.yaml"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", ["lightning.pytorch", pytest.param("pytorch_lightning", marks=pytest.mark.extra)], indirect=True
)
def test_the_yaml_sets_up_the_strategy_and_the_callbacks(script):
    fit(script, f"--config={CONFIG}", "--trainer.strategy.start_method=fork")
    events = [json.loads(line) for line in (script.parent / "faults.jsonl").read_text().splitlines()]
    assert [(event["step"], event["rank"]) for event in events] == [(step, 1) for step in range(10, 20)]
    rows = logged_rows(script.parent)
    assert float([row["accuracy"] for row in rows if row["accuracy"]][-1]) > 0.9
    assert any(row["draco/time/compute"] for row in rows)


@pytest.mark.parametrize("cls", [DracoStrategy, Adversary, FaultMonitor, PhaseTimer])
def test_the_yaml_shows_every_option(cls):
    trainer = yaml.safe_load(CONFIG.read_text())["trainer"]
    entries = {entry["class_path"]: entry for entry in [trainer["strategy"], *trainer["callbacks"]]}
    shown = entries[f"lightning_draco.{cls.__name__}"].get("init_args", {})
    assert set(shown) == set(inspect.signature(cls).parameters)
