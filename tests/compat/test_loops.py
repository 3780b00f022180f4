"""Our patches leave Lightning's loops counting as they do without them."""

from lightning_draco import DracoStrategy
from tests import ranks
from tests.compat.stock import Stock


def test_a_resumed_epoch_knows_its_last_batch():
    def resume(_):
        stock, at = Stock("pytorch_lightning"), {"on_train_batch_end": lambda trainer: trainer.is_last_batch}
        path = stock.checkpoints[0]
        run = stock.run(at=at, strategy=DracoStrategy(max_adversaries=0), max_epochs=1).do("fit", ckpt_path=path)
        return run.seen["on_train_batch_end"]

    assert ranks.run(resume, 1) == [[True]]
