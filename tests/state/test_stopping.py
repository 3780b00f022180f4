"""A dead, silent or terminated rank ends the job on all ranks, and the resumed job ends with the unbroken bits."""

import os
import signal
import subprocess
import sys
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from lightning_draco import DracoStrategy
from lightning_draco.cli.verify import main as verify
from tests.ranks import errors, launch, run
from tests.state import signalled
from tests.state.signalled import Send
from tests.state.support import After, Scheduled, every_epoch, fit, flip_weight
from tests.training import loader, make_trainer, same_bits


@pytest.fixture(scope="module")
def unbroken():
    return run(lambda rank: fit(epochs=3)[0], 3)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "victim", "options", "how"),
    [
        ("SIGKILL", 0, {"topology": "server"}, "lost the connection"),
        (
            "SIGSTOP",
            2,
            {"timeout": timedelta(seconds=8), "topology": "server"},
            "heard nothing within the timeout of 0:00:08",
        ),
        ("SIGKILL", 2, {"topology": "server"}, "lost the connection"),
    ],
)
def test_with_a_server_a_lost_rank_ends_the_job_which_then_resumes(tmp_path, unbroken, name, victim, options, how):
    def scenario(rank):
        return fit(After(5, victim, Send(name)), every_epoch(tmp_path), epochs=3, **options)

    reports = [outcome.error for rank, outcome in enumerate(launch(scenario, 3, ignore=[victim])) if rank != victim]
    assert all(report.startswith("DracoError: Rank") and "waited for rank" in report for report in reports)
    assert any(f"waited for rank {victim} " in report and how in report for report in reports)
    resumed = run(lambda rank: fit(every_epoch(tmp_path), epochs=3, resume="last")[0], 3)
    assert all(same_bits(state, unbroken) for state in resumed)


@pytest.mark.parametrize(("victim", "step", "options"), [(0, 4, {}), (2, 5, {}), (1, 3, {"topology": "server"})])
def test_sigterm_to_one_rank_stops_all_at_one_step_with_a_checkpoint(tmp_path, unbroken, victim, step, options):
    def scenario(rank):
        model, rescue = Scheduled(), ModelCheckpoint(tmp_path, "rescued", save_on_exception=True, every_n_epochs=99)
        with pytest.raises(SystemExit) as stop:
            fit(After(step, victim, Send("SIGTERM")), rescue, model=model, epochs=3, **options)
        return type(stop.value).__name__, stop.value.code, model.global_step

    assert run(scenario, 3) == [("SIGTERMException", None, step + 1)] * 3
    assert verify([str(tmp_path / "rescued.ckpt")]) == 0
    assert same_bits(run(lambda rank: fit(epochs=3, resume=tmp_path / "rescued.ckpt")[0], 3)[0], unbroken)


def test_with_lightnings_own_handler_sigterm_to_one_rank_is_no_clean_stop(monkeypatch):
    monkeypatch.setattr("lightning_draco.runtime.SignalHandlers", lambda *_: SimpleNamespace(act=lambda: None))

    def scenario(rank):
        fit(After(2, 1, Send("SIGTERM")), timeout=timedelta(seconds=8))

    assert not all((outcome.error or "").startswith("SIGTERMException") for outcome in launch(scenario, 3))


@pytest.mark.slow
def test_sigterm_during_a_test_run_stops_its_rank_and_the_others_say_so():
    class Tested(Scheduled):
        def test_step(self, batch, batch_idx):
            if (batch_idx, self.global_rank) == (1, 2):
                os.kill(os.getpid(), signal.SIGTERM)
            self.log("loss", self.loss(batch), sync_dist=True)

    reports = errors(lambda rank: make_trainer(DracoStrategy()).test(Tested(), loader(shuffle=False)), 3)
    assert reports[2].startswith("SIGTERMException")
    assert all("waited for rank 2 " in report for report in reports[:2])


def assert_stopped_cleanly(folder):
    assert [path.read_text() for path in folder.glob("step-*")] == ["5"] * 3
    assert not (folder / "went-on").exists()
    for name in ("rescued.ckpt", "on_exception.ckpt"):
        assert torch.load(folder / name, weights_only=True)["global_step"] == 5


def launch_forked(*arguments):
    def launcher(_):
        del os.environ["LOCAL_RANK"]
        signalled.main("fork", *arguments)

    return launch(launcher, 1)[0]


@pytest.mark.parametrize("victim", [0, 2])
def test_sigterm_to_a_forked_rank(tmp_path, victim):
    assert launch_forked(victim, "SIGTERM", tmp_path).error == "SIGTERMException: "
    assert_stopped_cleanly(tmp_path)


def test_the_launching_process_gets_the_voted_model_and_can_save_it(tmp_path, unbroken):
    def launcher(_):
        del os.environ["LOCAL_RANK"]
        model, strategy = Scheduled(), DracoStrategy(seed=1, start_method="fork")
        rot = After(9, 0, flip_weight)
        trainer = make_trainer(strategy, devices=3, max_epochs=3, limit_train_batches=3, callbacks=rot)
        trainer.fit(model, loader(augment=True))
        trainer.save_checkpoint(tmp_path / "model.ckpt")

    run(launcher, 1)
    assert same_bits(torch.load(tmp_path / "model.ckpt", weights_only=True)["state_dict"], unbroken)


def test_one_ranks_own_error_is_not_hidden_by_saving_on_exception(tmp_path):
    rescue = ModelCheckpoint(tmp_path, save_on_exception=True)
    outcomes = launch(lambda rank: fit(After(2, 1, lambda trainer: 1 / 0), rescue, topology="server"), 3)
    assert [outcome.error.split(":")[0] for outcome in outcomes] == ["DracoError", "ZeroDivisionError", "DracoError"]
    assert any("No checkpoint was saved on this error" in warning for warning in outcomes[0].warnings)
    assert not list(tmp_path.glob("*.ckpt"))


@pytest.mark.parametrize(
    ("start_method", "victim"),
    [
        pytest.param("popen", 0, marks=pytest.mark.extra),
        pytest.param("popen", 2, marks=pytest.mark.slow),
        pytest.param("spawn", 1, marks=pytest.mark.extra),
    ],
)
def test_sigterm_to_a_rank_of_a_script(tmp_path, start_method, victim):
    command = [sys.executable, "-m", signalled.__name__, start_method, str(victim), "SIGTERM", tmp_path]
    # The pipes close only when all ranks have exited.
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr
    assert "Traceback" not in result.stderr
    assert_stopped_cleanly(tmp_path)
