import os
import random
from dataclasses import replace

import psutil
import pytest
import pytorch_lightning as pl

from lightning_draco import Adversary
from lightning_draco.compat.patches import Patches
from tests.ranks import run
from tests.training import Classifier, loader, same_bits, train
from tests.wire import runtime_of

# Fewer and shorter spells by default. `DRACO_TEST_SOAK_STEPS=4000` is the full run.
STEPS = int(os.environ.get("DRACO_TEST_SOAK_STEPS", 150))
SPELL, RANKS = max(STEPS // 80, 5), 9


class Logging(Classifier):
    def training_step(self, batch, batch_idx):
        loss = self.loss(batch)
        self.log("loss", loss, on_step=True, on_epoch=False, sync_dist=True)
        return loss

    def on_train_batch_end(self, *args):
        # The synced loss steers the run, so that a lie about it would show in the weights.
        self.trainer.optimizers[0].param_groups[0]["lr"] = 0.02 * min(self.trainer.callback_metrics["loss"].item(), 1)


class Watch(pl.Callback):
    def __init__(self):
        self.faults, self.memory = set(), {}

    def on_train_start(self, trainer, pl_module):
        runtime_of(trainer).faults.add_listener(lambda fault: self.faults.add(fault._replace(step=fault.step // SPELL)))

    def on_train_batch_end(self, trainer, *args):
        if trainer.global_step in (STEPS // 4, STEPS):
            self.memory[trainer.global_step] = psutil.Process().memory_info().rss


def schedule():
    """One liar for each spell. It stops a step before the audit that ends the spell, which heals it."""
    dice, spells = random.Random(0), []
    for start in range(0, STEPS, SPELL):
        target = dice.choice(["gradient", "protocol", "metrics", "state"])
        attacks = ["reversed_gradient", "constant", "gaussian", "bit_flip", "nan"]
        attack = dice.choice(attacks + (["alie", "inner_product"] if target == "gradient" else []))
        liar = dice.randrange(RANKS)
        spells.append(
            (liar, Adversary(attack, ranks=[liar], target=target, start_step=start + 1, stop_step=start + SPELL - 1))
        )
    return spells


class Director(pl.Callback):
    """Keeps the current spell's adversary at work, so that a step needn't call them all."""

    def __init__(self, spells):
        self.spells, self.patches = spells, Patches()

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        adversary = self.spells[trainer.global_step // SPELL][1]
        if trainer.global_step % SPELL == 0:
            self.patches.undo()
            runtime = runtime_of(trainer)
            trainer.strategy._current_runtime = replace(runtime, patches=self.patches)
            adversary.setup(trainer, pl_module, "fit")
            trainer.strategy._current_runtime = runtime
        adversary.on_train_batch_start(trainer, pl_module, batch, batch_idx)


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_a_long_run_with_changing_liars():
    spells = schedule()

    def scenario(rank):
        watch, options = Watch(), {"trainer": {"max_steps": STEPS, "max_epochs": -1}, "audit_every_n_steps": SPELL}
        clean = train(model=Logging(noisy=True), data=loader(1200, augment=True), **options)
        attacked = train(Director(spells), watch, model=Logging(noisy=True), data=loader(1200, augment=True), **options)
        return clean, attacked, watch.faults, watch.memory

    results = run(scenario, RANKS, timeout=1700)
    assert not results[0][0].counts
    assert all(value.isfinite().all() for value in results[0][0].state.values())
    for rank, (_, attacked, faults, memory) in enumerate(results):
        assert same_bits(attacked.state, results[0][0].state)
        for fault in faults:
            # The audit that ends a spell carries the number of the next one's first step.
            liars = {spells[min(spell, len(spells) - 1)][0] for spell in (fault.step, max(fault.step - 1, 0))}
            assert fault.kind == "lane" or fault.rank in liars or rank in liars
        assert memory[STEPS] - memory[STEPS // 4] < 4 << 20
    assert {fault.kind for fault in results[0][2]} == {"gradient", "protocol", "metrics", "state", "lane"}
    print("largest growth in bytes:", max(memory[STEPS] - memory[STEPS // 4] for *_, memory in results))
