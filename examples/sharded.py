"""Fine-tune distilgpt2 with its weights, gradients and optimizer state sharded by FSDP2 inside each lane.

The data and the training step are those of ``distilgpt2.py``, which says where to get Movie Review. Six ranks make
three lanes of two shards, and the first two of these runs end with the same digest of the weights::

    python sharded.py --max-steps 20
    python sharded.py --max-steps 20 --attack bit_flip
    python sharded.py --max-steps 20 --bf16 --distributed-checkpoint --checkpoint folder.ckpt
    python sharded.py --max-steps 40 --bf16 --epochs 2 --resume folder.ckpt

Lightning counts an epoch that ``--max-steps`` cut short as done, so the last run needs a second one.

By default the checkpoint is one plain file, which needs neither this package nor FSDP2::

    state = torch.load("sharded.ckpt", weights_only=True)["state_dict"]
    net = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    net.load_state_dict({name.removeprefix("net."): tensor for name, tensor in state.items()})
"""

import argparse
from pathlib import Path

import pytorch_lightning as pl
import torch
from distilgpt2 import LanguageModel, digest, make_loaders, make_parser
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard

from lightning_draco import Adversary, DracoStrategy, FaultMonitor


class ShardedLanguageModel(LanguageModel):
    """A model of GPT-2's family, written as it would be for Lightning's ``ModelParallelStrategy``."""

    def __init__(self, name: str, learning_rate: float, bf16: bool) -> None:
        super().__init__(name, learning_rate)
        # The slices and the optimizer stay in float32, and so does the sum, in which bfloat16 would lose small terms.
        self.policy = MixedPrecisionPolicy(torch.bfloat16, torch.float32) if bf16 else MixedPrecisionPolicy()

    def configure_model(self) -> None:
        if isinstance(self.net, FSDPModule):  # Lightning calls this again for the test.
            return
        mesh = self.device_mesh["data_parallel"]  # this rank's lane
        for block in self.net.transformer.h:
            fully_shard(block, mesh=mesh, mp_policy=self.policy)
        # The embedding and the head are one tensor, which one call must cover: leave both to the root's.
        fully_shard(self.net, mesh=mesh, mp_policy=self.policy)


def parse_args() -> argparse.Namespace:
    """Read the command line."""
    parser = make_parser(__doc__)
    parser.set_defaults(devices=6)
    parser.add_argument("--bf16", action="store_true", help="gather the weights, and compute, in bfloat16")
    parser.add_argument("--checkpoint", type=Path, default=Path("sharded.ckpt"), help="where to save at the end")
    parser.add_argument("--distributed-checkpoint", action="store_true", help="save a folder of slices, not one file")
    parser.add_argument("--resume", type=Path, help="a checkpoint of either kind to go on from")
    return parser.parse_args()


def main() -> None:
    """Fine-tune, save, test and print the result."""
    args = parse_args()
    pl.seed_everything(args.seed)
    train_loader, test_loader = make_loaders(args)

    monitor = FaultMonitor()
    adversaries = [Adversary(args.attack, count=args.max_adversaries)] if args.attack else []
    trainer = pl.Trainer(
        strategy=DracoStrategy(
            max_adversaries=args.max_adversaries, view="ddp", save_distributed_checkpoint=args.distributed_checkpoint
        ),
        accelerator=args.accelerator,
        devices=args.devices,
        num_nodes=args.num_nodes,
        callbacks=[monitor, *adversaries],
        max_epochs=args.epochs,
        max_steps=args.max_steps,
        limit_test_batches=args.test_batches,
        gradient_clip_val=1.0,
        logger=False,
        enable_checkpointing=False,
    )
    model = ShardedLanguageModel(args.model, args.learning_rate, args.bf16)
    trainer.fit(model, train_loader, ckpt_path=args.resume)
    trainer.save_checkpoint(args.checkpoint)
    # Each rank holds only its slices, so every rank takes part in this.
    weights = digest({name: weight.detach().full_tensor() for name, weight in model.named_parameters()})
    trainer.print(f"Lies caught: {sum(monitor.counts.values())}\nWeights: {weights}")
    for result in trainer.test(model, test_loader, verbose=False):
        trainer.print(f"Test perplexity: {torch.tensor(result['test_loss']).exp():.1f}")


if __name__ == "__main__":
    main()
