"""Fine-tune distilgpt2 on the sentences of Movie Review (Pang and Lee, 2005).

Unpack https://www.cs.cornell.edu/people/pabo/movie-review-data/rt-polaritydata.tar.gz into ``data`` first. The model
has dropout and tied embeddings, and both of these runs end with the same digest of the weights::

    python distilgpt2.py --max-steps 50
    python distilgpt2.py --max-steps 50 --attack bit_flip
"""

import argparse
import hashlib
from functools import partial
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, random_split
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerBase

from lightning_draco import Adversary, DracoStrategy, FaultMonitor

ATTACKS = ["reversed_gradient", "constant", "gaussian", "bit_flip", "nan", "alie", "inner_product"]
IGNORED_LABEL = -100


class LanguageModel(pl.LightningModule):
    """Trains a pretrained model to predict the next token."""

    def __init__(self, name: str, learning_rate: float) -> None:
        super().__init__()
        # Pretrained models load with dropout off, and Lightning keeps the mode that it finds.
        self.net = AutoModelForCausalLM.from_pretrained(name, use_cache=False).train()
        self.learning_rate = learning_rate

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        loss = self.net(**batch).loss
        self.log("loss", loss, prog_bar=True)
        return loss

    def test_step(self, batch: dict[str, Tensor]) -> None:
        predicted_tokens = int(batch["attention_mask"][:, 1:].sum())
        self.log("test_loss", self.net(**batch).loss, batch_size=predicted_tokens, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=self.learning_rate, fused=True)


def read_reviews(folder: Path) -> list[str]:
    """Return the positive and the negative sentences."""
    files = [folder / "rt-polaritydata" / f"rt-polarity.{polarity}" for polarity in ("pos", "neg")]
    for file in files:
        if not file.is_file():
            raise SystemExit(f"{file} is missing. Unpack Movie Review into {folder} (see --help), or set --data-dir.")
    return [line.strip() for file in files for line in file.read_text("cp1252").split("\n") if line.strip()]


def collate(sentences: list[str], tokenizer: PreTrainedTokenizerBase, max_length: int) -> dict[str, Tensor]:
    """Turn sentences into padded tokens, with labels that leave the padding out of the loss."""
    tokens = tokenizer(sentences, padding=True, truncation=True, max_length=max_length, return_tensors="pt")
    return {**tokens, "labels": tokens["input_ids"].masked_fill(tokens["attention_mask"] == 0, IGNORED_LABEL)}


def make_loaders(args: argparse.Namespace) -> tuple[DataLoader, DataLoader]:
    """Return the batches to train on, and those to test on."""
    train_set, test_set = random_split(read_reviews(args.data_dir), [0.9, 0.1], torch.Generator().manual_seed(0))
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    tokenizer.pad_token = tokenizer.eos_token
    tokenize = partial(collate, tokenizer=tokenizer, max_length=args.max_length)
    return (
        DataLoader(train_set, args.batch_size, shuffle=True, collate_fn=tokenize),
        DataLoader(test_set, args.batch_size, collate_fn=tokenize),
    )


def digest(state: dict[str, Tensor]) -> str:
    """Return a short hash of every bit of a model's state."""
    hasher = hashlib.sha256()
    for tensor in state.values():
        hasher.update(tensor.cpu().flatten().view(torch.uint8).numpy())
    return hasher.hexdigest()[:16]


def make_parser(description: str) -> argparse.ArgumentParser:
    """Return the command line's options."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="holds rt-polaritydata")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name on Hugging Face, or a folder")
    parser.add_argument("--max-adversaries", type=int, default=1, help="ranks tolerated, and ranks that attack")
    parser.add_argument("--attack", choices=ATTACKS, help="made by ranks drawn anew at each step (default: none)")
    parser.add_argument("--devices", type=int, default=3, help="ranks on each node")
    parser.add_argument("--num-nodes", type=int, default=1)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--batch-size", type=int, default=16, help="sentences in one shard's batch")
    parser.add_argument("--max-length", type=int, default=64, help="tokens kept of each sentence")
    parser.add_argument("--learning-rate", type=float, default=5e-5)
    parser.add_argument("--epochs", type=int, default=1)
    parser.add_argument("--max-steps", type=int, default=-1)
    parser.add_argument("--test-batches", type=int, help="test on this many batches (default: all)")
    parser.add_argument("--seed", type=int, default=0)
    return parser


def main() -> None:
    """Fine-tune, test and print the result."""
    args = make_parser(__doc__).parse_args()
    pl.seed_everything(args.seed)
    train_loader, test_loader = make_loaders(args)

    monitor = FaultMonitor()
    adversaries = [Adversary(args.attack, count=args.max_adversaries)] if args.attack else []
    trainer = pl.Trainer(
        strategy=DracoStrategy(max_adversaries=args.max_adversaries),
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
    model = LanguageModel(args.model, args.learning_rate)
    trainer.fit(model, train_loader)
    trainer.print(f"Lies caught: {sum(monitor.counts.values())}\nWeights: {digest(model.state_dict())}")
    for result in trainer.test(model, test_loader, verbose=False):
        trainer.print(f"Test perplexity: {torch.tensor(result['test_loss']).exp():.1f}")


if __name__ == "__main__":
    main()
