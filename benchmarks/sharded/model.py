"""A language model written for ``ModelParallelStrategy``. Both sides of the benchmark train it unchanged."""

from dataclasses import dataclass

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.distributed.fsdp import fully_shard

_HEAD_WIDTH = 64


@dataclass(frozen=True)
class Shape:
    """The model's size. The defaults make 100M parameters."""

    width: int = 768
    blocks: int = 12
    vocabulary: int = 10_000


class Block(nn.Module):
    """Causal attention and an MLP. Torch's own layer lacks the ``reset_parameters`` that the meta device calls for."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.into_heads = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.from_heads = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, hidden: Tensor) -> Tensor:
        query, key, value = self.into_heads(hidden).unflatten(2, (3, -1, _HEAD_WIDTH)).permute(2, 0, 3, 1, 4)
        attended = nn.functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        hidden = hidden + self.from_heads(attended.transpose(1, 2).flatten(2))
        return hidden + self.mlp(hidden)


class LanguageModel(pl.LightningModule):
    """Built on the meta device and sharded block by block, so that no rank ever holds all of it."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        with torch.device("meta"):
            self.net = nn.Sequential(
                nn.Embedding(shape.vocabulary, shape.width),
                *(Block(shape.width) for _ in range(shape.blocks)),
                nn.Sequential(nn.LayerNorm(shape.width), nn.Linear(shape.width, shape.vocabulary)),
            )

    def configure_model(self) -> None:
        for part in (*self.net, self.net):
            fully_shard(part, mesh=self.device_mesh["data_parallel"])

    def training_step(self, tokens: Tensor) -> Tensor:
        return nn.functional.cross_entropy(self.net(tokens[:, :-1]).flatten(0, 1), tokens[:, 1:].flatten())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-4)


def count_parameters(shape: Shape) -> int:
    """Return the model's size without allocating it."""
    return sum(parameter.numel() for parameter in LanguageModel(shape).parameters())
