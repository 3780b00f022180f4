"""What a run is, and where its result is kept."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

PHASES = ("compute", "communicate", "encode", "decode")


class Method(NamedTuple):
    """A way to combine gradients: its name in tables, and the strategy's options."""

    label: str
    options: dict[str, Any]


METHODS = {
    "clean": Method("Mean, no attack", {"code": "none", "max_adversaries": 0}),
    "mean": Method("Mean, undefended", {"code": "none", "max_adversaries": 0}),
    "geometric_median": Method("Geometric median", {"code": "none", "aggregator": "geometric_median"}),
    "median": Method("Coordinate median", {"code": "none", "aggregator": "median"}),
    "trimmed_mean": Method("Trimmed mean", {"code": "none", "aggregator": "trimmed_mean"}),
    "krum": Method("Krum", {"code": "none", "aggregator": "krum"}),
    "detox": Method("DETOX", {"code": "repetition", "aggregator": "median"}),
    "repetition": Method("Repetition code, peer", {"code": "repetition", "topology": "peer"}),
    "repetition_server": Method("Repetition code, server", {"code": "repetition", "topology": "server"}),
    "cyclic": Method("Cyclic code", {"code": "cyclic"}),
}


@dataclass(frozen=True)
class Task:
    """A training problem, the same for all the methods that are compared on it.

    Attributes:
        model: A name in ``MODELS``.
        ranks: How many processes train it.
        global_batch_size: The samples of a step, whatever the method.
        steps: How many it trains for.
        learning_rate: Of the optimizer.
        momentum: Of SGD.
        optimizer: "sgd" or "adam".
        test_every: Steps between two tests, or 0 for none.
        test_samples: How much of the test set is used, or None for all of it.
        targets: The accuracies of the table of times.
    """

    model: str
    ranks: int
    global_batch_size: int
    steps: int
    learning_rate: float
    momentum: float = 0.0
    optimizer: str = "sgd"
    test_every: int = 0
    test_samples: int | None = None
    targets: tuple[float, ...] = ()


@dataclass(frozen=True)
class Run:
    """One training.

    Attributes:
        experiment: The experiment that it belongs to.
        task: What is trained.
        method: A name in ``METHODS``.
        attack: The name of the attack, or None.
        liars: How many ranks lie at each step, drawn anew.
        tolerated: The strategy's ``max_adversaries``, where it isn't ``liars``.
    """

    experiment: str
    task: Task
    method: str
    attack: str | None = None
    liars: int = 0
    tolerated: int | None = None

    @property
    def name(self) -> str:
        """A short description that is also a file name."""
        return f"{self.experiment}-{self.task.model}-{self.method}-{self.attack or 'none'}-s{self.liars}"

    def result_path(self, output: Path) -> Path:
        """Return where the result goes. Other settings give another path, so a stale result is never reused."""
        settings = asdict(self)
        del settings["task"]["targets"]  # They only shape the report.
        return output / "runs" / f"{self.name}-{hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:8]}.json"
