"""The paper's networks, and plain ones of any size."""

from collections.abc import Callable
from functools import partial

import torch
import torchvision
from torch import Tensor, nn

VOCABULARY_SIZE = 20_000


def fully_connected() -> nn.Module:
    """Return the paper's FC network for MNIST, of 1,033,510 parameters."""
    hidden = [nn.Linear(784, 800), nn.ReLU(), nn.Linear(800, 500), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(500, 10))


def lenet() -> nn.Module:
    """Return the paper's LeNet for MNIST, of 431,080 parameters."""
    features = [nn.Conv2d(1, 20, 5), nn.MaxPool2d(2), nn.ReLU(), nn.Conv2d(20, 50, 5), nn.MaxPool2d(2), nn.ReLU()]
    return nn.Sequential(*features, nn.Flatten(), nn.Linear(800, 500), nn.ReLU(), nn.Linear(500, 10))


def multilayer(millions: int) -> nn.Module:
    """Return a network for MNIST's shape with one layer of a million parameters for each million asked for."""
    layers: list[nn.Module] = [nn.Flatten(), nn.ZeroPad1d((0, 1000 - 784))]
    for _ in range(millions):
        linear = nn.Linear(1000, 1000, bias=False)
        # The default scale shrinks a deep stack's gradients to subnormal numbers, on which a CPU is far slower.
        nn.init.kaiming_normal_(linear.weight)
        layers += [linear, nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(1000, 10))


class ManyLayers(nn.Module):
    """A network for MNIST's shape with ``tensors`` small parameters, in residual layers."""

    def __init__(self, tensors: int) -> None:
        super().__init__()
        width = 32
        self.first = nn.Linear(784, width)
        self.middle = nn.ModuleList(nn.Linear(width, width) for _ in range(tensors // 2 - 2))
        self.last = nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        hidden = self.first(images.flatten(1))
        for layer in self.middle:
            hidden = hidden.add(layer(hidden), alpha=1 / len(self.middle))
        return self.last(hidden)


def _for_cifar(resnet: Callable[..., nn.Module]) -> nn.Module:
    net = resnet(num_classes=10)
    net.conv1 = nn.Conv2d(3, 64, 3, padding=1, bias=False)
    net.maxpool = nn.Identity()
    return net


def narrow_resnet18(width: int = 8) -> nn.Module:
    """Return ResNet-18's layers with ``width`` channels in the first stage, where the real one has 64."""
    layers: list[nn.Module] = [nn.Conv2d(3, width, 3, padding=1, bias=False), nn.BatchNorm2d(width), nn.ReLU()]
    block, inputs = torchvision.models.resnet.BasicBlock, width
    for stage in range(4):
        outputs = width << stage
        shortcut = nn.Sequential(nn.Conv2d(inputs, outputs, 1, 2, bias=False), nn.BatchNorm2d(outputs))
        layers += [block(inputs, outputs, 2, shortcut) if stage else block(inputs, outputs), block(outputs, outputs)]
        inputs = outputs
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(inputs, 10))


def vgg19() -> nn.Module:
    """Return VGG-19 with BatchNorm and one linear layer, as is usual for CIFAR-10."""
    features = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["E"], batch_norm=True)
    return nn.Sequential(features, nn.Flatten(), nn.Linear(512, 10))


def alexnet() -> nn.Module:
    """Return AlexNet behind a layer that enlarges CIFAR-10's images to fit it, as in the paper."""
    return nn.Sequential(nn.Upsample(size=224), torchvision.models.alexnet(num_classes=10))


class SentenceCNN(nn.Module):
    """CNN-rand (Kim, 2014): convolutions of three widths over word vectors that start at random."""

    def __init__(self, embedding_size: int = 300, filters: int = 100) -> None:
        super().__init__()
        self.embedding = nn.Embedding(VOCABULARY_SIZE, embedding_size)
        nn.init.uniform_(self.embedding.weight, -0.25, 0.25)
        self.convolutions = nn.ModuleList(nn.Conv1d(embedding_size, filters, width) for width in (3, 4, 5))
        self.head = nn.Sequential(nn.ReLU(), nn.Dropout(0.5), nn.Linear(3 * filters, 2))

    def forward(self, words: Tensor) -> Tensor:
        vectors = self.embedding(words).transpose(1, 2)
        return self.head(torch.cat([convolution(vectors).amax(2) for convolution in self.convolutions], 1))


class PatchTransformer(nn.Module):
    """A transformer with dropout for CIFAR-10's shape, whose tokens are an image's 16 patches. 3,215,114 parameters."""

    def __init__(self, width: int = 256, layers: int = 4) -> None:
        super().__init__()
        self.patches = nn.Conv2d(3, width, 8, stride=8)
        self.positions = nn.Parameter(0.02 * torch.randn(16, width))
        self.blocks = nn.Sequential(
            *(nn.TransformerEncoderLayer(width, 4, 4 * width, dropout=0.1, batch_first=True) for _ in range(layers))
        )
        self.head = nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.patches(images).flatten(2).transpose(1, 2) + self.positions
        return self.head(self.blocks(tokens).mean(1))


# Each model's constructor, and the data set whose shapes it takes.
MODELS: dict[str, tuple[Callable[[], nn.Module], str]] = {
    "FC": (fully_connected, "MNIST"),
    "LeNet": (lenet, "MNIST"),
    "MLP-10M": (partial(multilayer, 10), "MNIST"),
    "MLP-13M": (partial(multilayer, 13), "MNIST"),
    "MLP-100M": (partial(multilayer, 100), "MNIST"),
    "500 tensors": (partial(ManyLayers, 500), "MNIST"),
    "5,000 tensors": (partial(ManyLayers, 5000), "MNIST"),
    "ResNet-18": (partial(_for_cifar, torchvision.models.resnet18), "CIFAR-10"),
    "ResNet-18-narrow": (narrow_resnet18, "CIFAR-10"),
    "ResNet-152": (partial(_for_cifar, torchvision.models.resnet152), "CIFAR-10"),
    "VGG-19": (vgg19, "CIFAR-10"),
    "AlexNet": (alexnet, "CIFAR-10"),
    "Transformer": (PatchTransformer, "CIFAR-10"),
    "Transformer-narrow": (partial(PatchTransformer, width=16, layers=1), "CIFAR-10"),
    "CNN-rand": (SentenceCNN, "Movie Review"),
    "CNN-rand-narrow": (partial(SentenceCNN, embedding_size=16, filters=16), "Movie Review"),
}


def count_parameters(model: str) -> int:
    """Return the size of a model in ``MODELS`` without allocating it."""
    with torch.device("meta"):
        return sum(parameter.numel() for parameter in MODELS[model][0]().parameters())
