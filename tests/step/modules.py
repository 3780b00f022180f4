"""LightningModules as users write them."""

from collections import deque

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torchmetrics import MeanMetric

from tests.training import Classifier, network


def per_sample_loss(logits, batch):
    return nn.functional.cross_entropy(logits, batch[1], reduction="none")


class Noisy(Classifier):
    def __init__(self):
        super().__init__(noisy=True)


class Normalized(Classifier):
    """BatchNorm, and spectral normalization, whose forward pass reads the buffers that it writes."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.net = nn.Sequential(nn.utils.spectral_norm(self.net[0]), nn.BatchNorm1d(16), *self.net[1:])


class Counting(Classifier):
    """Counts its samples in every way that a step might."""

    def __init__(self):
        super().__init__(noisy=True)
        self.metric, self.unregistered = MeanMetric(), {"train": [MeanMetric()]}
        self.count, self.labels, self.recent, self.notes = 0, [], deque(), []

    def training_step(self, batch, batch_idx):
        self.count += len(batch[1])
        self.labels.append(batch[1].tolist())
        self.recent.append(batch[1].tolist())
        self.metric(batch[1].float())
        self.unregistered["train"][0].update(batch[1].float())
        self.log("sum", batch[1].sum().float(), on_step=False, on_epoch=True, reduce_fx="sum", sync_dist=True)
        self.log("mean", self.metric, on_step=False, on_epoch=True)
        return self.loss(batch)

    def on_train_end(self):
        logged = {name: value.item() for name, value in self.trainer.callback_metrics.items()}
        weight, batches = self.unregistered["train"][0].weight.item(), self.net[1].num_batches_tracked.item()
        self.notes = [logged, self.count, self.labels, list(self.recent), weight, batches]


class MovingAverage(Classifier):
    """Moves a frozen copy of its weights inside the step, as self-supervised methods do."""

    def __init__(self):
        super().__init__()
        self.teacher = network().requires_grad_(False)

    def training_step(self, batch, batch_idx):
        for index, (slow, fast) in enumerate(zip(self.teacher.parameters(), self.net.parameters(), strict=True)):
            if index % 2:
                slow.data = 0.9 * slow.data + 0.1 * fast.data
            else:
                slow.data.lerp_(fast.data, 0.1)
        return self.loss(batch)


class Overflowing(Classifier):
    """At the second step, one shard's scaled gradient overflows."""

    def training_step(self, batch, batch_idx):
        from_one_shard = (batch[0][:, 0] == self.marked).any()
        return self.loss(batch) * (1e38 if from_one_shard and self.current_epoch == 0 else 1)

    def on_train_start(self):
        self.marked = self.trainer.train_dataloader.dataset.inputs[17, 0]

    def on_train_end(self):
        self.notes = [self.trainer.precision_plugin.scaler.get_scale()]


class OverflowingHead(Overflowing):
    """Its first layer is trainable but in no optimizer, so nothing clears that layer's overflow."""

    def configure_optimizers(self):
        return torch.optim.SGD(self.net[2].parameters(), lr=0.1)


class Schedule:
    def __init__(self):
        self.steps = 0

    def advance(self):
        self.steps += 1
        return 0.01 * self.steps


class Annealed(Classifier):
    def __init__(self):
        super().__init__()
        self.schedule = Schedule()

    def training_step(self, batch, batch_idx):
        return self.loss(batch) + self.schedule.advance() * self.net[0].weight.square().sum()


class Slimming(Classifier):
    def on_after_backward(self):
        self.net[0].weight.grad.data.add_(0.1 * self.net[0].weight.sign())


class Gan(Classifier):
    def __init__(self, raw=False, toggle=True):
        super().__init__()
        self.automatic_optimization = False
        self.critic, self.raw, self.toggle = network(), raw, toggle

    def training_step(self, batch, batch_idx):
        for optimizer, sign in zip(self.optimizers(), (1, -1), strict=True):
            if self.toggle:
                self.toggle_optimizer(optimizer)
            fake = self.net(batch[0]).repeat(1, 3)[:, :8]
            loss = sign * (self.critic(fake).tanh().mean() - self.critic(batch[0]).tanh().mean())
            optimizer.zero_grad()
            loss.backward() if self.raw else self.manual_backward(loss)
            self.clip_gradients(optimizer, 0.05, "norm")
            optimizer.step()
            if self.toggle:
                self.untoggle_optimizer(optimizer)

    def configure_optimizers(self):
        return [torch.optim.SGD(part.parameters(), lr=0.1, momentum=0.5) for part in (self.net, self.critic)]


class Manual(Classifier):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False


class AssignsGradients(Manual):
    def training_step(self, batch, batch_idx):
        parameters = list(self.parameters())
        for parameter, gradient in zip(parameters, torch.autograd.grad(self.loss(batch), parameters), strict=True):
            parameter.grad = gradient
        self.optimizers().step()


class AccumulatesByHand(Manual):
    def training_step(self, batch, batch_idx):
        optimizer, steps = self.optimizers(), batch_idx % 2 == 1
        with optimizer.toggle_model(sync_grad=steps):
            self.manual_backward(self.loss(batch))
            if steps:
                optimizer.step()
                optimizer.zero_grad()


class Lbfgs(Classifier):
    def configure_optimizers(self):
        return torch.optim.LBFGS(self.parameters(), lr=0.5, max_iter=3, line_search_fn="strong_wolfe")


class ManualLbfgs(Lbfgs, Manual):
    def training_step(self, batch, batch_idx):
        def closure():
            self.optimizers().zero_grad()
            self.manual_backward(loss := self.loss(batch))
            return loss

        self.optimizers().step(closure=closure)


class OneCycle(Classifier):
    def configure_optimizers(self):
        optimizer, steps = super().configure_optimizers(), self.trainer.estimated_stepping_batches
        self.notes = [steps]
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps=steps)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


class Plateau(Classifier):
    def training_step(self, batch, batch_idx):
        self.log("loss", loss := self.loss(batch), sync_dist=True)
        return loss

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "max", factor=0.5, patience=0)
        return [optimizer], [{"scheduler": scheduler, "monitor": "loss", "interval": "step"}]


class OddParameters(Classifier):
    """One frozen, one never used, one that only some batches use, a tied pair and one in float64."""

    def __init__(self):
        super().__init__()
        self.net[0].bias.requires_grad_(False)
        self.never, self.sometimes = nn.Parameter(torch.ones(3)), nn.Parameter(torch.ones(3))
        self.wide = nn.Parameter(torch.ones(3, dtype=torch.float64))
        self.twin = nn.Linear(8, 16, bias=False)
        self.twin.weight = self.net[0].weight

    def loss(self, batch):
        logits = (self.net(batch[0]) + self.twin(batch[0])[:, :3]) * self.wide.float()
        return per_sample_loss(logits * self.sometimes if batch[1][0] == 0 else logits, batch).mean()

    def configure_optimizers(self):
        # Weight decay tells a gradient of zero from none.
        return torch.optim.SGD(self.parameters(), lr=0.1, weight_decay=0.1)


class HalfAndFull(Classifier):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(3, dtype=torch.bfloat16))

    def loss(self, batch):
        return per_sample_loss(self.net(batch[0]) * self.gain, batch).mean()


class Sparse(Classifier):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding.from_pretrained(torch.linspace(-1, 1, 160).view(20, 8), freeze=False, sparse=True)

    def loss(self, batch):
        return super().loss((self.table((batch[0][:, 0] * 4 + 10).long().clamp(0, 19)), batch[1]))

    def configure_optimizers(self):
        return torch.optim.SparseAdam(self.table.parameters(), lr=0.01)


class SometimesConstant(Classifier):
    """Learns from rare samples. A batch without any has a loss that reaches no parameter."""

    def loss(self, batch):
        rare = batch[0][:, 0] > 0.8
        return (per_sample_loss(self.net(batch[0]), batch) * rare).mean() if rare.any() else torch.tensor(0.0)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)

    def backward(self, loss):
        if loss.requires_grad:  # for the reference
            loss.backward()


class BuiltLate(Classifier):
    def __init__(self):
        super().__init__()
        self.net = None

    def configure_model(self):
        self.net = self.net or network()


class Checkpointed(Noisy):
    def loss(self, batch):
        hidden = checkpoint(self.net[:3], batch[0], use_reentrant=False)
        return per_sample_loss(checkpoint(self.net[3:], hidden, use_reentrant=True), batch).mean()


class Finetuned(Classifier):
    def __init__(self):
        super().__init__()
        self.backbone = self.net[0]

    def configure_optimizers(self):
        return torch.optim.SGD(self.net[2].parameters(), lr=0.1, momentum=0.9)


class FetchesItself(Classifier):
    def training_step(self, dataloader_iter):
        return self.loss(next(dataloader_iter)[0])


class Tunable(Classifier):
    lr = 0.1

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=self.lr)


class TransformsOnDevice(Classifier):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        return batch[0] + 0.1 * torch.randn_like(batch[0]), batch[1]

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] * (1 + 0.1 * torch.rand(())), batch[1]


class EditsBatch(Classifier):
    """Changes one sample of an epoch, in a hook that only the shard's own rank runs."""

    def on_train_batch_start(self, batch, batch_idx):
        batch[0][batch[0][:, 0] == self.trainer.train_dataloader.dataset.inputs[17, 0]] = 0


class EndsEpochEarly(Classifier):
    def on_train_batch_start(self, batch, batch_idx):
        return -1 if batch_idx == 3 else None


class Gathers(Classifier):
    def training_step(self, batch, batch_idx):
        centre = self.all_gather(batch[0]).mean(dim=(0, 1))
        return self.loss((batch[0] - centre, batch[1]))
