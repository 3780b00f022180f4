"""One-off faults in one real job, each on a drawn rank and in a drawn place. In full there are 300."""

import json
import os
import random
from collections import Counter

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from lightning_draco import DracoStrategy, FaultMonitor
from lightning_draco.cli.verify import main
from tests.ranks import run
from tests.state.glitches import IN_A_STEP, PLACES, Glitch, Glitchy, usual_callbacks
from tests.training import loader, make_trainer, same_bits, state_of

RANKS, STEPS_AN_EPOCH = 6, 9
FAULTS, SEED = int(os.environ.get("DRACO_TEST_CAMPAIGN_FAULTS", 30)), int(os.environ.get("DRACO_TEST_CAMPAIGN_SEED", 0))
# A wrong moment shows in the weights after a step, and in a gradient after two.
APART = 3


def draw(seed):
    """No gradient shows a wrong average, so that is the epoch's last fault: the checkpoint's audit finds it."""
    dice, glitches = random.Random(seed), []
    start = STEPS_AN_EPOCH
    while len(glitches) < FAULTS:
        for step in range(start, start + STEPS_AN_EPOCH, APART):
            place = dice.choice(PLACES)
            at = start + STEPS_AN_EPOCH if place.startswith("validation") else step
            bit = dice.choice([None, dice.randrange(31)])
            batch = dice.randrange(2) if place.startswith("validation") else 0
            glitches.append(Glitch(dice.randrange(RANKS), at, place, bit, dice.randrange(1000), batch))
            if place not in IN_A_STEP:
                break
        start += STEPS_AN_EPOCH
    return glitches, start // STEPS_AN_EPOCH


def can_explain(glitch, event):
    """A flip or an average may stay hidden up to the next checkpoint, whose audit bears the next epoch's first step."""
    steps = APART - 1 if glitch.bit is None and glitch.place != "average" else STEPS_AN_EPOCH
    return glitch.rank == event["rank"] and 0 <= event["step"] - glitch.step <= steps


@pytest.mark.slow
def test_faults_in_every_place_leave_the_clean_bits_and_name_no_healthy_rank(tmp_path):
    glitches, epochs = draw(SEED)

    def train(name, *glitches):
        model, saver = Glitchy(*glitches), ModelCheckpoint(tmp_path / name, "best", monitor="val_loss")
        callbacks = [*usual_callbacks(patience=epochs), saver, ModelCheckpoint(tmp_path / name, "last")]
        callbacks.append(FaultMonitor(tmp_path / f"{name}.jsonl"))
        trainer = make_trainer(DracoStrategy(seed=1), callbacks=callbacks, max_epochs=epochs, enable_checkpointing=True)
        trainer.fit(model, loader(8 * STEPS_AN_EPOCH, augment=True), loader(16, shuffle=False))
        stoppers = [(each.wait_count, each.best_score.item()) for each in trainer.early_stopping_callbacks]
        return state_of(model), (model.history, stoppers, saver.best_model_score.item()), model.struck

    results = run(lambda rank: (train("clean"), train("faulty", *glitches)), RANKS, nodes=3, timeout=1200)
    for (clean, clean_metrics, _), (state, metrics, _) in results:
        assert same_bits(state, clean)
        assert metrics == clean_metrics
    assert len(results[0][0][1][0]) == epochs
    assert Counter(glitch for _, (_, _, struck) in results for glitch in struck) == Counter(glitches)
    assert {glitch.place for glitch in glitches} == set(PLACES)
    for name in ("best.ckpt", "last.ckpt"):
        clean, faulty = (torch.load(tmp_path / run / name, weights_only=True) for run in ("clean", "faulty"))
        assert same_bits(faulty["state_dict"], clean["state_dict"])
        assert main([str(tmp_path / "faulty" / name)]) == 0

    assert not (tmp_path / "clean.jsonl").exists()
    events = [json.loads(line) for line in (tmp_path / "faulty.jsonl").read_text().splitlines()]
    noticed = set()
    for event in events:
        causes = [glitch for glitch in glitches if can_explain(glitch, event)]
        assert causes, f"a healthy rank is named: {event}"
        noticed.update(causes)
    print(f"{len(glitches)} faults in {epochs * STEPS_AN_EPOCH} steps; {len(noticed)} named in {len(events)} events")
    # A low bit may be rounded away.
    assert {glitch for glitch in glitches if glitch.bit is None} <= noticed
