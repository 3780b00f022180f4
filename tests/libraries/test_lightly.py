"""lightly's losses call `torch.distributed` themselves, in the forward pass and in the backward pass."""

from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_draco import Adversary
from tests import ranks
from tests.libraries.scripts import LIAR, RANKS, SHARDS, check_like_ddp, check_same_bits, fit

pytestmark = pytest.mark.slow


def encoder(head):
    return nn.Sequential(nn.Linear(8, 16), nn.Tanh(), head)


class TwoViews(pl.LightningModule):
    """Learns from two views of each sample. They are made beforehand, so that training draws no random numbers."""

    def __init__(self, head, criterion):
        super().__init__()
        self.student = encoder(head)
        self.criterion = criterion
        # lightly leaves this buffer uninitialised, so a rank could by chance be outvoted in it at the start.
        for name, buffer in criterion.named_buffers():
            if name.endswith("bank_ptr"):
                buffer.zero_()

    def train_dataloader(self):
        generator = torch.Generator().manual_seed(0)
        samples = torch.randn(48, 8, generator=generator)
        views = samples + 0.3 * torch.randn(2, 48, 8, generator=generator)
        return DataLoader(TensorDataset(*views), batch_size=8)

    def training_step(self, batch):
        loss = self.criterion(*map(self.student, batch))
        self.log("loss", loss, sync_dist=True)
        return loss

    def configure_optimizers(self):
        return torch.optim.SGD(self.student.parameters(), lr=0.05, momentum=0.9)


class Distilled(TwoViews):
    """DINO: the teacher follows the student, and the loss keeps a mean of all ranks' teachers' outputs in a buffer."""

    def __init__(self, make_head, criterion, update_momentum):
        super().__init__(make_head(), criterion)
        self.teacher = encoder(make_head()).requires_grad_(False)
        self.update_momentum = update_momentum

    def training_step(self, batch):
        self.update_momentum(self.student, self.teacher, m=0.9)
        return self.criterion([*map(self.teacher, batch)], [*map(self.student, batch)], epoch=self.current_epoch)


@pytest.fixture(scope="module")
def methods(library):
    losses, heads, utils = map(library, ("lightly.loss", "lightly.models.modules", "lightly.models.utils"))
    return {
        "SimCLR": lambda: TwoViews(heads.SimCLRProjectionHead(16, 16, 8), losses.NTXentLoss(gather_distributed=True)),
        "Barlow Twins": lambda: TwoViews(
            heads.BarlowTwinsProjectionHead(16, 16, 8), losses.BarlowTwinsLoss(gather_distributed=True)
        ),
        "DINO": lambda: Distilled(
            partial(heads.DINOProjectionHead, 16, 16, 8, 12), losses.DINOLoss(output_dim=12), utils.update_momentum
        ),
    }


class WrongActivations(pl.Callback):
    """Spoils the output of each encoder's first layer, and so what the rank gives to its lane's collectives."""

    def on_train_start(self, trainer, pl_module):
        if trainer.strategy.process_rank == LIAR:
            for child in pl_module.children():
                if isinstance(child, nn.Sequential):
                    child[0].register_forward_hook(lambda layer, inputs, output: output.flip(-1))


def script(build, strategy, *callbacks):
    pl.seed_everything(0)
    return fit(strategy, build(), *callbacks)


@pytest.mark.parametrize("method", ["SimCLR", "Barlow Twins", "DINO"])
def test_a_loss_over_all_ranks(methods, method):
    train = partial(script, methods[method])

    def defended(rank):
        return [train("draco_ddp", *faults) for faults in ([], [Adversary(ranks=[LIAR])], [WrongActivations()])]

    stock = ranks.run(lambda rank: train("ddp"), SHARDS)
    clean, lied_to, miscomputed = zip(*ranks.run(defended, RANKS), strict=True)
    check_like_ddp(clean, stock)
    check_same_bits(lied_to, clean, named={LIAR})
    check_same_bits(miscomputed, clean, named={LIAR})
