"""The documented names and arguments, and all that works without a process group."""

import inspect
from datetime import timedelta
from importlib import import_module

import pytest
import torch

import lightning_draco
from lightning_draco import (
    Adversary,
    DracoError,
    DracoStrategy,
    FaultMonitor,
    PhaseTimer,
    RedundantDataModule,
    coding,
)
from lightning_draco.coding import Code, CyclicCode, Decoded, RepetitionCode

REQUIRED = inspect.Parameter.empty
CODE_ARGUMENTS = {"num_workers": REQUIRED, "max_adversaries": REQUIRED}

# For each callable: the arguments that may be passed by position, in order, and the keyword-only ones.
SIGNATURES = {
    "DracoStrategy": (
        DracoStrategy,
        {
            "max_adversaries": 1,
            "code": "repetition",
            "topology": "auto",
            "vote": "exact",
            "aggregator": "mean",
            "fault_domain": "auto",
            "seed": None,
        },
        {
            "audit_every_n_steps": 100,
            "start_method": "popen",
            "timeout": timedelta(minutes=30),
            "process_group_backend": None,
            "cluster_environment": None,
        },
    ),
    "Adversary": (
        Adversary,
        {
            "attack": "reversed_gradient",
            "attack_kwargs": None,
            "colluding": False,
            "count": None,
            "ranks": None,
            "target": "gradient",
            "start_step": 0,
            "stop_step": None,
            "seed": 0,
        },
        {},
    ),
    "Adversary.liars": (Adversary().liars, {"step": REQUIRED, "world_size": REQUIRED}, {}),
    "FaultMonitor": (FaultMonitor, {"events_path": None}, {}),
    "PhaseTimer": (PhaseTimer, {}, {}),
    "RedundantDataModule": (RedundantDataModule, {"datamodule": REQUIRED, "global_batch_size": None}, {}),
    "Code": (Code, CODE_ARGUMENTS, {}),
    "CyclicCode": (CyclicCode, CODE_ARGUMENTS, {}),
    "RepetitionCode": (
        RepetitionCode,
        CODE_ARGUMENTS,
        {"vote": "exact", "tolerance": 0.1, "groups": None, "spares": None},
    ),
    "Decoded": (Decoded, {"total": REQUIRED, "suspects": REQUIRED}, {}),
} | {
    f"{code.__name__}.{method}": (getattr(code(3, 1), method), dict.fromkeys(arguments, REQUIRED), {})
    for code in (RepetitionCode, CyclicCode)
    for method, arguments in {"shards": ["worker"], "encode": ["worker", "gradients"], "decode": ["messages"]}.items()
}


def test_the_exported_names_remain():
    names = {"Adversary", "DracoError", "DracoStrategy", "FaultMonitor", "PhaseTimer", "RedundantDataModule"}
    assert set(lightning_draco.__all__) >= names
    assert set(coding.__all__) >= {"Code", "CyclicCode", "Decoded", "RepetitionCode"}
    assert issubclass(DracoError, RuntimeError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_positions_and_defaults(name):
    """Further arguments may be added, if they have defaults and move none of these."""
    function, positional, keyword_only = SIGNATURES[name]
    signature = inspect.signature(function)
    found = [(argument.name, argument.kind, argument.default) for argument in signature.parameters.values()]
    by_position, by_keyword = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    assert found[: len(positional)] == [(key, by_position, default) for key, default in positional.items()]
    for key, default in keyword_only.items():
        assert (key, by_keyword, default) in found
    signature.bind(*positional.values())  # raises if a new argument is required


@pytest.mark.parametrize("namespace", ["pytorch_lightning", "lightning.pytorch"])
@pytest.mark.parametrize(("name", "num_shards"), [("draco", 2), ("draco_cyclic", 6)])
def test_the_strategies_are_registered_in_both_namespaces(namespace, name, num_shards):
    lightning = import_module(namespace)
    assert name in lightning.strategies.StrategyRegistry
    strategy = lightning.Trainer(strategy=name, accelerator="cpu", devices=6, logger=False).strategy
    assert isinstance(strategy, DracoStrategy)
    assert isinstance(strategy, lightning.strategies.Strategy)
    assert strategy.num_shards == num_shards


@pytest.mark.parametrize(
    ("make", "error"),
    [
        (lambda: DracoStrategy(code="cylic"), ValueError),
        (lambda: DracoStrategy(max_adversaries=-1), ValueError),
        (lambda: DracoStrategy(timeout=60), TypeError),
        (lambda: Adversary(count=1, ranks=[1]), ValueError),
        (lambda: Adversary("constant", {"scale": 1}), ValueError),
        (lambda: FaultMonitor(3), TypeError),
        (lambda: RedundantDataModule([]), TypeError),
        (lambda: RepetitionCode(2, 1), ValueError),
    ],
)
def test_a_bad_argument_raises_a_value_or_type_error(make, error):
    with pytest.raises(error):
        make()


@pytest.mark.parametrize(
    ("options", "world_size", "draws"),
    [
        ({}, 3, [[1], [1], [2], [2], [0], [0], [2], [2]]),
        ({}, 6, [[3], [3], [4], [4], [1], [0], [5], [5]]),
        ({"count": 2, "seed": 5}, 7, [[2, 4], [0, 1], [0, 1], [3, 6], [3, 4], [2, 5], [1, 3], [1, 5]]),
        ({"count": 5, "seed": 1}, 45, [[5, 14, 26, 28, 40], [0, 5, 33, 34, 38], [8, 26, 30, 31, 42]]),
        ({"start_step": 2, "stop_step": 5}, 6, [[], [], [4], [4], [1], []]),
        ({"ranks": [4, 1], "start_step": 1}, 6, [[], [1, 4], [1, 4]]),
        ({"count": 0}, 6, [[], []]),
    ],
)
def test_a_seed_draws_the_same_liars_as_in_the_release(options, world_size, draws):
    assert [Adversary(**options).liars(step, world_size) for step in range(len(draws))] == draws


def encode_all(code, gradients, num_workers):
    return torch.stack([code.encode(worker, gradients[list(code.shards(worker))]) for worker in range(num_workers)])


@pytest.mark.parametrize(("kind", "num_shards", "passes"), [(RepetitionCode, 4, 1), (CyclicCode, 45, 11)])
def test_the_documented_use_of_a_code(kind, num_shards, passes):
    code, d, liars = kind(num_workers=45, max_adversaries=5), 33, (0, 7, 8, 21, 44)
    assert isinstance(code, Code)
    assert (code.num_shards, len(code.shards(9)), code.shards(9)[0]) == (num_shards, passes, 9 % num_shards)
    generator = torch.Generator().manual_seed(0)
    gradients = torch.randn(num_shards, d, generator=generator)
    messages = encode_all(code, gradients, 45)
    assert messages.shape[1] in (d, d + 1)
    messages[list(liars)] *= -100
    decoded = code.decode(messages)
    assert isinstance(decoded, Decoded)
    assert decoded.suspects == liars
    assert (decoded.total[:d] - gradients.sum(0)).norm() < 1e-5 * gradients.sum(0).norm()
    with pytest.raises(DracoError):
        code.decode(torch.randn(messages.shape, generator=generator))


def test_the_repetition_code_takes_a_layout_and_a_median_vote():
    layout = {"groups": [[0, 1, 2], [3, 4, 5]], "spares": [[], [6]]}
    code = RepetitionCode(7, 1, vote="median", tolerance=0.01, **layout)
    assert [code.shards(worker)[0] for worker in range(7)] == [0, 0, 0, 1, 1, 1, 1]
    messages = encode_all(code, torch.tensor([[1.0, 2.0], [10.0, 20.0]]), 7)
    messages[1] *= 1.001
    messages[6] *= 1.05
    total, suspects = code.decode(messages)
    assert (total.tolist(), suspects) == ([11.0, 22.0], (6,))
