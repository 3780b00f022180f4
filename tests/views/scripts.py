"""Modules that were written for DDP. None knows of DRACO, except through `Faulty`, which stands for the hardware."""

import os

import torch
import torch.distributed as dist
import torch.distributed._functional_collectives as functional
import torch.distributed.nn.functional
from torch.distributed import all_gather_object, all_reduce
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, IterableDataset

from tests.training import Classifier, Points


class Script(Classifier):
    """``is_faulty`` makes this process's activations wrong."""

    is_faulty = False

    def embed(self, batch):
        return self.net(batch[0]) + (0.5 if self.is_faulty else 0)

    def training_step(self, batch, batch_idx):
        return cross_entropy(self.embed(batch), batch[1])

    def train_dataloader(self):
        return DataLoader(Points(24), batch_size=4)


class ScaledByWorldSize(Script):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05 * self.trainer.world_size)

    def train_dataloader(self):
        return DataLoader(Points(24), batch_size=12 // dist.get_world_size())


class Contrastive(Script):
    """As in CLIP."""

    def gather(self, own):
        return self.all_gather(own, sync_grads=True).flatten(0, 1)

    def training_step(self, batch, batch_idx):
        own = self.embed(batch)
        return cross_entropy(own @ self.gather(own).T, torch.arange(len(own)) + len(own) * self.first_row())

    def first_row(self):
        return self.global_rank


class ContrastiveByTorch(Contrastive):
    def gather(self, own):
        return torch.cat(torch.distributed.nn.functional.all_gather(own))


class CentredInAHook(Script):
    """As in DINO."""

    def __init__(self):
        super().__init__()
        self.register_buffer("centre", torch.zeros(3))

    def training_step(self, batch, batch_idx):
        output = self.embed(batch)
        self.mean = output.detach().mean(0)
        return cross_entropy(output - self.centre, batch[1])

    def on_train_batch_end(self, *_):
        all_reduce(self.mean)
        self.centre.lerp_(self.mean / self.trainer.world_size, 0.5)


class Ring(Script):
    """As in SigLIP: each rank passes its activations to the next."""

    def training_step(self, batch, batch_idx):
        own, rank, size = self.embed(batch), dist.get_rank(), dist.get_world_size()
        theirs = torch.empty_like(own)
        calls = [
            dist.P2POp(dist.isend, own.detach(), (rank + 1) % size),
            dist.P2POp(dist.irecv, theirs, (rank - 1) % size),
        ]
        for work in dist.batch_isend_irecv(calls):
            work.wait()
        return cross_entropy(own + theirs, batch[1])


class WithObjects(Script):
    """Gathers its activations along with something of the process's own."""

    def training_step(self, batch, batch_idx):
        own, gathered = self.embed(batch), [None] * dist.get_world_size()
        all_gather_object(gathered, {"activations": own.detach(), "process": os.getpid()})
        return cross_entropy(own + sum(each["activations"] for each in gathered), batch[1])


class Masked(Script):
    """All ranks take rank 0's mask, and its scale, which is sometimes 0."""

    def training_step(self, batch, batch_idx):
        is_wrong = self.is_faulty and batch_idx > 0
        mask, scale = torch.tensor([True, is_wrong, batch_idx != 1]), torch.tensor(2.0 - batch_idx + is_wrong)
        dist.broadcast(mask, 0)
        dist.broadcast(scale, 0)
        return cross_entropy(self.net(batch[0]) * mask * (1 + scale), batch[1])


class GuardedAgainstNan(Script):
    def embed(self, batch):
        return self.net(batch[0]) * (torch.nan if self.is_faulty and self.global_step == 1 else 1)

    def training_step(self, batch, batch_idx):
        loss = super().training_step(batch, batch_idx)
        dist.all_reduce(failures := (~loss.isfinite()).int())
        return loss * (failures == 0)


class Stream(IterableDataset):
    def __iter__(self):
        points = Points(24)
        return (points[index] for index in range(dist.get_rank(), 24, dist.get_world_size()))


class Streamed(Script):
    def train_dataloader(self):
        return DataLoader(Stream(), batch_size=4, num_workers=1)


def every_collective(module):
    """The results of all that `torch.distributed` offers, by name."""
    rank, size, results = dist.get_rank(), dist.get_world_size(), {}
    lie = 100 if module.is_faulty else 0

    def own(*shape):
        return torch.arange(float(torch.Size(shape).numel())).view(shape) + 10 * rank + 1 + lie

    def room(count=size):
        return [torch.zeros(2) for _ in range(count)]

    def record(name, output, call):
        work = call(output)
        if hasattr(work, "wait"):
            work.wait()
        results[name] = torch.stack(output).tolist() if isinstance(output, list) else output.tolist()

    def on(root, value):
        return value if rank == root else None

    for op in ("SUM", "MAX", "PRODUCT"):
        record(op, own(2), lambda x, op=op: dist.all_reduce(x, getattr(dist.ReduceOp, op)))
    record("async", own(200), lambda x: dist.all_reduce(x, async_op=True))
    record("strided", own(2, 2).T, dist.all_reduce)
    record("broadcast", own(2), lambda x: dist.broadcast(x, 1))
    record("all_gather", room(), lambda x: dist.all_gather(x, own(2)))
    record("into tensor", torch.zeros(2 * size), lambda x: dist.all_gather_into_tensor(x, own(2)))
    record("gather", room(), lambda x: dist.gather(own(2), on(1, x), 1))
    record("scatter", torch.zeros(2), lambda x: dist.scatter(x, on(1, list(own(size, 2))), 1))
    record("reduce_scatter", torch.zeros(2), lambda x: dist.reduce_scatter_tensor(x, own(2 * size)))
    record("all_to_all", torch.zeros(size), lambda x: dist.all_to_all_single(x, own(size)))
    reduced = own(2)
    dist.reduce(reduced, 1)
    results["reduce"] = on(1, reduced.tolist())
    if rank == 0:
        dist.send(own(2), size - 1)
    elif rank == size - 1:
        record("recv", torch.zeros(2), lambda x: dist.recv(x, 0))

    coalesced = [room(1) for _ in range(size)]
    dist.all_gather_coalesced(coalesced, [own(2)])
    results["coalesced"] = [each[0].tolist() for each in coalesced]
    results["future"] = dist.all_reduce(own(2), async_op=True).get_future().wait()[0].tolist()

    sparse = own(2).to_sparse()
    dist.all_reduce(sparse)
    results["sparse"] = sparse.to_dense().tolist()
    results["functional"] = [
        functional.wait_tensor(each).tolist()
        for each in (
            functional.all_reduce(own(2), "sum", dist.group.WORLD),
            functional.all_gather_tensor(own(2), 0, dist.group.WORLD),
            functional.reduce_scatter_tensor(own(size), "sum", 0, dist.group.WORLD),
        )
    ]

    last, ends = dist.new_group([size - 1]), dist.new_group([0, size - 1], backend="gloo")
    results["in groups"] = [(dist.get_rank(group), dist.get_world_size(group)) for group in (last, ends)]
    if rank == size - 1:
        record("alone", own(2), lambda x: dist.all_reduce(x, group=last))
    if rank in (0, size - 1):
        record("ends", own(200), lambda x: dist.all_reduce(x, group=ends))
        record("from the last", own(2), lambda x: dist.broadcast(x, size - 1, group=ends))
        results["gathered by Lightning"] = module.all_gather(own(1), group=ends).tolist()
        dist.barrier(ends)
    dist.destroy_process_group(last)
    dist.monitored_barrier()

    gathered, given, scattered = [None] * size, [on(0, {"run": "a", "rate": 0.5})], [None]
    all_gather_object(gathered, {"scores": own(2), "name": f"shard {rank}"})
    dist.broadcast_object_list(given)
    dist.scatter_object_list(scattered, on(1, [range(each + 2) for each in range(size)]), 1)
    results["objects"] = [[(each["scores"].tolist(), each["name"]) for each in gathered], given, scattered]
    collected, passed = on(1, [None] * size), [f"from {rank}"]
    dist.gather_object(rank + lie, collected, 1)
    if rank < 2:
        (dist.send_object_list, dist.recv_object_list)[rank](passed, 1 - rank)
    results["more objects"] = collected, passed
    run = [f"process {os.getpid()}" if module.trainer.is_global_zero else None]
    dist.broadcast_object_list(run)
    results["the one process's word"] = run[0].startswith("process")
    results["Lightning's broadcast"] = module.trainer.strategy.broadcast(f"from {rank}", src=1)
    return results
