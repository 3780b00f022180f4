"""What the loggers, the events file and the summary hold after real ranks were lost."""

import csv
from functools import partial

import pytest
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger

from lightning_draco import DracoStrategy, FaultMonitor
from lightning_draco.cli.report import main
from tests import ranks
from tests.losses.project import BATCHES, HEARTBEAT, Fate, Mishap
from tests.training import Classifier, loader, make_trainer

STEPS = 2 * BATCHES
slow, extra = pytest.mark.slow, pytest.mark.extra


class Logging(Classifier):
    def training_step(self, batch, batch_idx):
        self.log("train_loss", loss := self.loss(batch), on_step=True, on_epoch=True, sync_dist=True)
        return loss

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch), sync_dist=True)


def fit(folder, mishap, logger, rank):
    trainer = make_trainer(
        strategy := DracoStrategy(seed=1, heartbeat_timeout=HEARTBEAT * (2 if mishap.how == "stop" else 30)),
        callbacks=[Fate([mishap], patience=30), FaultMonitor(folder / "faults.jsonl")],
        logger=logger(folder),
        log_every_n_steps=1,
    )
    trainer.fit(Logging(), loader(4 * BATCHES * strategy.num_shards), loader(4, shuffle=False))


def launch(folder, mishap, logger):
    """Each rank on a host of its own. Returns what they printed."""
    outcomes = ranks.launch(partial(fit, folder, mishap, logger), 3, nodes=3, restarts=1)
    assert not any(outcome.error for outcome in outcomes), [outcome.trace for outcome in outcomes]
    return [outcome.output for outcome in outcomes]


def read_csv(run, name):
    with (run / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert all(None not in (*row, *row.values()) for row in rows), "A row doesn't fit the header."
    return [(int(row["step"]), float(row[name])) for row in rows if row[name]]


def read_tensorboard(run, name):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return [(event.step, event.value) for event in EventAccumulator(str(run)).Reload().Scalars(name)]


@pytest.mark.parametrize(
    ("logger", "how", "returns"),
    [
        (CSVLogger, "kill", True),
        pytest.param(CSVLogger, "kill", False, marks=extra),
        pytest.param(CSVLogger, "raise", True, marks=extra),
        pytest.param(CSVLogger, "stop", True, marks=extra),
        pytest.param(TensorBoardLogger, "kill", True, marks=extra),
        pytest.param(TensorBoardLogger, "kill", False, marks=extra),
        pytest.param(TensorBoardLogger, "raise", True, marks=extra),
    ],
)
def test_each_step_is_logged_once_in_one_run_through_a_loss_of_rank_zero(tmp_path, logger, how, returns):
    if logger is TensorBoardLogger:
        pytest.importorskip("tensorboard")
    outputs = launch(tmp_path, Mishap(how, 0, "step", 0, returns), logger)
    print(*outputs, sep="\n---\n")
    (run,) = tmp_path.glob("lightning_logs/*")

    def read(name):
        values = (read_csv if logger is CSVLogger else read_tensorboard)(run, name)
        if how == "stop":  # a rank that thaws may end the step that it froze in before it learns that it is out
            values = [each for index, each in enumerate(values) if each[0] != 3 or index == 3]
        return values

    assert [step for step, _ in read("train_loss_step")] == list(range(STEPS))
    assert [step for step, _ in read("val_loss")] == [BATCHES - 1, STEPS - 1]

    steps, lanes = zip(*read("draco/lanes_present"), strict=True)
    assert steps == tuple(range(STEPS))
    away = lanes.count(2)
    assert 0 < away < STEPS - 3 if returns else away == STEPS - 3
    assert lanes == (3, 3, 3) + (2,) * away + (3,) * (STEPS - 3 - away)

    assert [output.count("DRACO found") for output in outputs] == [returns, not returns, 0]
    summary = outputs[0 if returns else 1].partition("DRACO found these faults:")[2]
    assert "rank 0 (node-0): lost 1 time" in summary
    assert (f"run `draco-report {tmp_path}" if returns else "Hosts to drain: node-0.") in summary


@pytest.mark.parametrize(
    ("how", "returns"),
    [
        pytest.param("kill", True, marks=slow),
        pytest.param("kill", False, marks=extra),
        pytest.param("raise", True, marks=extra),
        pytest.param("stop", True, marks=extra),
    ],
)
def test_a_lane_mate_on_another_host_is_not_to_be_drained(tmp_path, capsys, how, returns):
    outcomes = ranks.launch(
        partial(fit, tmp_path, Mishap(how, 3, "sum", 0, returns), CSVLogger), 6, nodes=6, restarts=1
    )
    assert "\nHosts to drain: node-3.\n" in outcomes[0].output, outcomes[0].trace
    assert main([str(tmp_path / "faults.jsonl"), "--exclude"]) == 0
    assert capsys.readouterr() == ("node-3\n", "")
    assert (tmp_path / "faults.jsonl").read_text().count('"kind": "joined"') == 2 * returns
