"""The runs of each experiment, at four sizes. Each preset lists its most important runs first."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from benchmarks.experiments.runs import Run, Task

EXPERIMENTS = ("convergence", "phases", "adversaries", "collusion")
PAPER_ATTACKS = ("reversed_gradient", "constant")
PAPER_METHODS = ("repetition", "cyclic", "geometric_median", "mean")


def convergence(task: Task, liars: Iterable[int], attacks: Sequence[str] = PAPER_ATTACKS) -> list[Run]:
    """Test accuracy against steps and time, for the paper's methods under its attacks."""
    attacked = [Run("convergence", task, m, attack, s) for s in liars for attack in attacks for m in PAPER_METHODS]
    return [Run("convergence", task, "clean"), *attacked]


def phases(task: Task, liars: int, attacks: Sequence[str] = ("constant",)) -> list[Run]:
    """A step's time by phase, with the repetition code on the paper's topology as well."""
    methods = ("repetition_server", *PAPER_METHODS)
    return [Run("phases", task, method, attack, liars) for attack in attacks for method in methods]


def adversaries(task: Task, liars: Iterable[int]) -> list[Run]:
    """A step's time by phase as the number of adversaries grows."""
    return [Run("adversaries", task, method, "constant", s) for s in liars for method in ("repetition", "cyclic")]


def collusion(task: Task, liars: int, attacks: Sequence[str] = ("alie", "inner_product")) -> list[Run]:
    """Colluding attacks against the robust aggregators and the codes.

    DETOX gets groups of three, as its authors run it: it bets that the liars seldom win a group, and takes the median
    of the groups for when they do.
    """
    runs = [Run("collusion", task, "clean")]
    for attack in attacks:
        methods = ("repetition", "cyclic", "geometric_median", "median", "trimmed_mean", "krum")
        runs += [Run("collusion", task, method, attack, liars) for method in methods]
        runs.append(Run("collusion", task, "detox", attack, liars, tolerated=1))
    return runs


def paper() -> list[Run]:
    """The paper's settings, for a cluster: 45 ranks, 10,000 steps, its batch sizes and its learning rates.

    Three things differ. Rank 0 is a worker as well as the server. CNN-rand has Kim's sizes (6.4M parameters), as the
    paper doesn't say how it came to 154k. Its targets are within that model's reach, which the paper's 95% is not.
    """
    fc = Task("FC", 45, 720, 10_000, 0.01, test_every=50, targets=(0.8, 0.85, 0.88, 0.9))
    resnet = replace(fc, model="ResNet-18", global_batch_size=180, learning_rate=0.1, test_every=200)
    text = Task("CNN-rand", 45, 180, 10_000, 0.001, optimizer="adam", test_every=50, targets=(0.6, 0.65, 0.7, 0.75))
    runs = [run for task in (fc, replace(fc, model="LeNet"), resnet, text) for run in convergence(task, (5, 3, 1))]
    for model in ("ResNet-152", "VGG-19", "AlexNet"):
        runs += phases(Task(model, 45, 180, 20, 0.01), 5, PAPER_ATTACKS)
    runs += adversaries(Task("ResNet-18", 15, 180, 20, 0.1), range(1, 8))
    return runs + collusion(replace(resnet, targets=()), 5)


def reduced() -> list[Run]:
    """All four experiments in under half an hour on 2 cores and 24 GiB.

    - FC keeps the paper's 45 ranks, batch of 720 and s = 1, 3 and 5. It takes 20 steps where the paper takes 10,000,
      with a learning rate of 0.1 and momentum 0.5 to get somewhere in them.
    - The other models train on 5 ranks with s = 1. LeNet is whole. ResNet-18 has an eighth of the channels and sees
      only the reversed gradient. CNN-rand has word vectors of 16 values, and 16 filters of each width.
    - The phases are timed on whole models, with s = 1, the constant attack and 2 samples a rank: VGG-19 and AlexNet on
      6 ranks, and ResNet-152, which needs 2 GiB a rank, on 3.
    - The number of adversaries grows on the paper's 15 ranks, but with FC where the paper has ResNet-18.
    - The colluding attacks meet FC on 15 ranks, 3 of which lie.
    """
    fc = Task("FC", 45, 720, 20, 0.1, 0.5, test_every=2, targets=(0.7, 0.75, 0.8))
    lenet = Task("LeNet", 5, 60, 60, 0.05, 0.5, test_every=5, test_samples=2000, targets=(0.8, 0.85, 0.9))
    resnet = Task("ResNet-18-narrow", 5, 40, 80, 0.05, 0.9, test_every=10, test_samples=1000, targets=(0.15, 0.2, 0.25))
    text = Task("CNN-rand-narrow", 5, 180, 120, 0.01, optimizer="adam", test_every=10, targets=(0.6, 0.65, 0.7))
    runs = convergence(fc, (5, 3, 1))
    runs += collusion(Task("FC", 15, 720, 24, 0.1, 0.5, test_every=3), 3)
    runs += adversaries(Task("FC", 15, 180, 5, 0.01), range(1, 8))
    for model, ranks in [("VGG-19", 6), ("AlexNet", 6), ("ResNet-152", 3)]:
        runs += phases(Task(model, ranks, 2 * ranks, 3, 0.01), 1)
    return runs + convergence(lenet, [1]) + convergence(text, [1]) + convergence(resnet, [1], PAPER_ATTACKS[:1])


def long() -> list[Run]:
    """The paper's main experiment for 200 steps: FC on 45 ranks with s = 5, under the constant attack."""
    return convergence(Task("FC", 45, 720, 200, 0.1, 0.5, test_every=10), [5], ["constant"])


def tiny() -> list[Run]:
    """A few steps of each experiment and data set, to check that they work. The figures mean nothing."""
    lenet = Task("LeNet", 3, 48, 8, 0.1, test_every=4, test_samples=500, targets=(0.2,))
    text = Task("CNN-rand-narrow", 3, 12, 2, 0.01, optimizer="adam", test_every=1, test_samples=100)
    return [
        *convergence(lenet, [1], ["constant"]),
        *phases(Task("ResNet-18-narrow", 3, 6, 2, 0.01), 1),
        *adversaries(Task("LeNet", 5, 10, 2, 0.01), (1, 2)),
        *collusion(replace(text, ranks=6), 1, ["alie"]),
    ]


PRESETS: dict[str, Callable[[], list[Run]]] = {"paper": paper, "long": long, "reduced": reduced, "tiny": tiny}
