"""An exception on few ranks is their fault, and on more it is the script's."""

import pytest
import torch

from tests.losses.project import Mishap, Project, assert_unharmed, launch_project, unbroken


class Guarded(Project):
    """A fault on rank 1 makes one loss NaN, which the script guards against."""

    def __init__(self, guard):
        super().__init__()
        self.guard = lambda: guard

    def training_step(self, batch, batch_idx):
        is_faulty = (self.global_rank, self.global_step) == (1, 5)
        loss = super().training_step(batch, batch_idx) * (torch.nan if is_faulty else 1)
        if loss.isfinite() or self.guard() == "detect_anomaly":
            return loss
        if self.guard() == "raise":
            raise FloatingPointError("loss is not finite")
        return None


@pytest.mark.parametrize(
    ("guard", "last_line"),
    [
        ("raise", "FloatingPointError: loss is not finite"),
        pytest.param("return None", "by returning None", marks=pytest.mark.slow),
        pytest.param("detect_anomaly", "returned nan values", marks=pytest.mark.slow),
    ],
)
def test_a_guard_against_nan_on_a_faulty_rank_costs_nothing(guard, last_line):
    outcomes = launch_project(
        [], 3, variant=lambda: {"model": Guarded(guard), "detect_anomaly": guard == "detect_anomaly"}
    )
    assert_unharmed(outcomes, unbroken(3))
    assert outcomes[0].value.story() == [("lost", 1, "raised"), ("joined", 1, None)]
    assert outcomes[0].value.counts == {1: 1}
    assert [last_line in each.output and "Traceback" in each.output for each in outcomes] == [False, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("raisers", [(1, 3), (1, 3, 5), range(6)], ids=["two replicas", "a whole group", "all ranks"])
def test_an_exception_on_more_than_s_replicas_is_the_scripts(raisers):
    outcomes = launch_project([Mishap("raise", rank, "step", 0) for rank in raisers], 6, 3)
    for rank, outcome in enumerate(outcomes):
        assert outcome.error.startswith("FloatingPointError" if rank in raisers else "DracoError"), outcome.trace
        assert "bad luck in the step" in outcome.error


@pytest.mark.slow
def test_a_rank_that_keeps_failing_stays_out():
    mishaps = [Mishap("raise", 1, "step", epoch, returns=epoch < 2) for epoch in range(3)]
    outcomes = launch_project(mishaps, 3)
    assert_unharmed(outcomes, unbroken(3), present=[0, 2])
    assert [kind for kind, *_ in outcomes[0].value.story()] == ["lost", "joined", "lost", "joined", "lost"]
    assert "this rank has failed 3 times, and stays out" in outcomes[1].output
    assert outcomes[1].error == "Absent: 0"


@pytest.mark.slow
def test_a_failed_export_at_the_end_fails_the_job():
    class Exporting(Project):
        def on_train_end(self):
            if self.trainer.is_global_zero:
                raise OSError("no export")

    outcomes = launch_project([], 3, variant=lambda: {"model": Exporting()})
    assert all("OSError: no export" in outcome.error for outcome in outcomes)


@pytest.mark.slow
def test_a_rank_0_that_raises_after_the_last_batch_ends_with_its_exception():
    outcomes = launch_project([Mishap("raise", 0, "hook", 2, returns=False, batch=7)], 3)
    assert_unharmed(outcomes, unbroken(3), present=[1, 2])
    assert outcomes[0].error == "FloatingPointError: bad luck in the hook"
