"""Logging moves between ranks. Each rank is a Trainer here, and they take turns in one process."""

import csv
import pickle
import random
from importlib import import_module
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from lightning_utilities.core.rank_zero import rank_zero_only

from lightning_draco.compat.loggers import identities, step_down, take_over
from tests.compat.machinery import NAMESPACES
from tests.compat.stock import Stock, batches
from tests.ranks import launch, run


@pytest.fixture(autouse=True)
def _restore_rank(monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 0)


def two_ranks(make_logger, namespace="pytorch_lightning"):
    """Rank 0, which has begun to log, its stand-in, and where rank 0 writes."""
    first, second = (Stock(namespace).trainer(logger=make_logger()) for _ in range(2))
    _ = first.logger.experiment
    return first, second, identities(first)


def log(trainer, step, **metrics):
    trainer.logger.log_metrics(metrics, step)
    trainer.logger.save()


def take_turns(first, second, places):
    """Log ``a`` at the steps 0 to 3, on the two ranks in turn."""
    for step, trainer in enumerate([first, second] * 2):
        take_over(trainer, places)
        trainer.logger.log_metrics({"a": step}, step)
        step_down(trainer, step % 2, flush=True)


def rows(folder):
    (path,) = folder.rglob("metrics.csv")
    with path.open() as file:
        return [{key: value for key, value in row.items() if value != ""} for row in csv.DictReader(file)]


@pytest.mark.parametrize("namespace", NAMESPACES)
def test_ranks_take_turns_at_one_csv_file_whose_header_each_of_them_changes(tmp_path, namespace, recwarn):
    first, second, places = two_ranks(lambda: import_module(namespace).loggers.CSVLogger(tmp_path), namespace)
    for step, (trainer, name) in enumerate(zip([first, second] * 3, "zbyabz", strict=True)):
        if step:
            take_over(trainer, places)
        trainer.logger.log_metrics({name: step}, step)
        take_over(trainer, places)
        for _ in range(2):
            step_down(trainer, step % 2, flush=True)
        log(trainer, step, unheard=1)
    assert rows(tmp_path) == [{name: str(step), "step": str(step)} for step, name in enumerate("zbyabz")]
    assert not [warning for warning in recwarn if "Logger" in str(warning.message) or "logs" in str(warning.message)]
    assert pickle.loads(pickle.dumps(second.logger)).version == 0


def test_rows_that_the_old_rank_writes_after_the_new_one_took_over_keep_their_columns(tmp_path):
    first, second, places = two_ranks(lambda: pl.loggers.CSVLogger(tmp_path))
    log(first, 0, b=0)
    take_over(second, places)
    log(first, 1, a=1)
    log(second, 2, b=2)
    assert rows(tmp_path) == [{"b": "0", "step": "0"}, {"a": "1", "step": "1"}, {"b": "2", "step": "2"}]


def test_a_row_of_a_rank_that_does_not_know_that_it_was_replaced_keeps_its_columns(tmp_path):
    first, second, places = two_ranks(lambda: pl.loggers.CSVLogger(tmp_path))
    log(first, 0, b=0)
    take_over(second, places)
    log(second, 1, a=1)
    log(first, 1, b=1)
    assert rows(tmp_path) == [{"b": "0", "step": "0"}, {"a": "1", "step": "1"}, {"b": "1", "step": "1"}]


def test_without_flush_the_held_rows_are_never_written(tmp_path):
    first, _, places = two_ranks(lambda: pl.loggers.CSVLogger(tmp_path))
    first.logger.log_metrics({"stale": 0}, 0)
    step_down(first, 0, flush=False)
    assert rank_zero_only(lambda: "ran")() is None
    take_over(first, places)
    log(first, 1, a=1)
    assert rows(tmp_path) == [{"a": "1", "step": "1"}]


@pytest.mark.parametrize(("left", "kept"), [("a,step\r\n1,0\r\n2.", 1), ("a,st", 0), ("", 0)])
def test_a_line_that_a_killed_rank_left_half_written_is_dropped(tmp_path, left, kept):
    first, second, places = two_ranks(lambda: pl.loggers.CSVLogger(tmp_path))
    Path(first.logger.log_dir, "metrics.csv").write_bytes(left.encode())
    take_over(second, places)
    log(second, 2, a=3)
    assert rows(tmp_path) == [{"a": "1", "step": "0"}] * kept + [{"a": "3", "step": "2"}]


def test_asking_a_rank_that_does_not_log_settles_no_version(tmp_path):
    trainer = Stock("pytorch_lightning").trainer(logger=pl.loggers.CSVLogger(tmp_path))
    assert identities(trainer) == [{"logger": "CSVLogger", "version": None}]


@pytest.mark.parametrize("version", ["../../elsewhere", "/elsewhere", 1.5])
def test_a_version_outside_the_loggers_folder_is_refused(tmp_path, version):
    trainer = Stock("pytorch_lightning").trainer(logger=pl.loggers.CSVLogger(tmp_path / "a" / "b"))
    version = f"{tmp_path}{version}" if version == "/elsewhere" else version
    with pytest.warns(UserWarning, match="keeps its own version"):
        take_over(trainer, [{"logger": "CSVLogger", "version": version}])
    assert trainer.logger.version == 0


def test_a_folder_that_fails_for_a_while_costs_warnings_and_no_row(tmp_path):
    first, second, places = two_ranks(lambda: pl.loggers.CSVLogger(tmp_path / "logs"))
    log(first, 0, a=0)
    (tmp_path / "logs").rename(tmp_path / "away")
    (tmp_path / "logs").touch()
    with pytest.warns(UserWarning, match="could not take over"):
        take_over(second, places)
    with pytest.warns(UserWarning, match="could not append"):
        log(second, 1, a=1)
    (tmp_path / "logs").unlink()
    (tmp_path / "away").rename(tmp_path / "logs")
    log(second, 2, a=2)
    assert [row["a"] for row in rows(tmp_path)] == ["0", "1", "2"]


def test_a_logger_that_draws_and_raises_moves_no_generator_and_stops_no_other(tmp_path):
    class Unruly(pl.loggers.logger.DummyLogger):
        def save(self):
            raise OSError(f"{torch.rand(1)} {random.random()}")

    trainer = Stock("pytorch_lightning").trainer(logger=[Unruly(), pl.loggers.CSVLogger(tmp_path)])
    trainer.loggers[1].log_metrics({"a": 0}, 0)
    before = torch.get_rng_state().tolist(), random.getstate()
    with pytest.warns(UserWarning, match="`Unruly` could not hand over"):
        step_down(trainer, 2, flush=True)
    assert (torch.get_rng_state().tolist(), random.getstate()) == before
    assert (rank_zero_only.rank, len(rows(tmp_path))) == (2, 1)


def test_a_restarted_rank_appends_and_its_progress_bar_comes_and_goes(tmp_path):
    first, _, places = two_ranks(lambda: pl.loggers.CSVLogger(tmp_path))
    log(first, 0, a=0)

    def training_step(module, batch, batch_idx):
        if batch_idx in (1, 5):
            step_down(module.trainer, 0, flush=True)
        elif batch_idx == 3:
            take_over(module.trainer, places)
        module.log("a", 10 + batch_idx)
        return module.layer(batch).sum()

    def scenario(rank):
        stock, bar = Stock("pytorch_lightning"), pl.callbacks.TQDMProgressBar()
        options = {"max_epochs": 1, "log_every_n_steps": 1, "limit_val_batches": 0, "enable_progress_bar": True}
        trainer = stock.trainer(logger=pl.loggers.CSVLogger(tmp_path), callbacks=bar, **options)
        take_over(trainer, places)
        trainer.fit(stock.module(training_step=training_step), batches(7))

    (outcome,) = launch(scenario, 1)
    assert outcome.error is None, outcome.trace
    assert [float(row["a"]) for row in rows(tmp_path)] == [0, 10, 13, 14]
    assert [f" {done}/7 " in outcome.output for done in (1, 2, 4, 5, 6)] == [True, False, True, True, False]


@pytest.mark.extra
def test_tensorboard_shows_all_turns_as_one_run(tmp_path):
    reading = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")

    def scenario(rank):
        take_turns(*two_ranks(lambda: pl.loggers.TensorBoardLogger(tmp_path, purge_step=0)))

    run(scenario, 1)
    (folder,) = tmp_path.glob("lightning_logs/*")
    assert [event.step for event in reading.EventAccumulator(str(folder)).Reload().Scalars("a")] == [0, 1, 2, 3]


@pytest.mark.extra
def test_mlflow_shows_all_turns_as_one_run(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    pytest.importorskip("mlflow")
    first, second, places = two_ranks(lambda: pl.loggers.MLFlowLogger(tracking_uri=f"file:{tmp_path}/runs"))
    take_turns(first, second, places)
    rank_zero_only.rank = 0
    history = first.logger.experiment.get_metric_history(first.logger.run_id, "a")
    assert sorted(metric.step for metric in history) == [0, 1, 2, 3]


@pytest.mark.extra
def test_each_turn_opens_the_same_wandb_run_anew(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path))
    wandb = pytest.importorskip("wandb")
    first, second, places = two_ranks(lambda: pl.loggers.WandbLogger(save_dir=tmp_path, offline=True))
    runs = [first.logger.experiment]
    try:
        for old, new, flush in ((first, second, True), (second, first, True), (first, first, False)):
            step_down(old, 1, flush=flush)
            take_over(new, places)
            runs.append(new.logger.experiment)
        assert (len(set(map(id, runs))), {each.id for each in runs}) == (4, {places[0]["id"]})
    finally:
        wandb.teardown()
