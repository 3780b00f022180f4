"""A job on the second device ends with the CPU's bits. One on a real GPU ends with those of another launch there."""

import pytest

from tests.device import scenarios as each
from tests.device.collectives import BACKEND
from tests.device.machines import Machine
from tests.device.memory import NAME
from tests.training import same_bits

# Each scenario, with the one whose bits it must give, and the ranks that it must name.
EXPECTED = {
    each.clean: (each.clean, set()),
    each.liar: (each.clean, {1}),
    each.logging: (each.logging, set()),
    each.healed_adam: (each.adam, {1}),
    each.healed_fused_adam: (each.fused_adam, {1}),
    each.adagrad_from_init: (each.adagrad_from_init, set()),
    each.second_fit: (each.second_fit, set()),
    each.resumed: (each.clean, set()),
    each.flipped_bits: (each.clean, {1}),
    each.server: (each.server, {1}),
    each.cyclic: (each.cyclic, {1}),
    each.median_vote: (each.median_vote, {1}),
    each.liar_in_the_protocol: (each.clean, {1}),
    each.liar_in_the_metrics: (each.logging, {1}),
    each.ddp_view: (each.ddp_view, set()),
    each.accumulation: (each.accumulation, {1}),
    each.manual: (each.manual, {1}),
    each.sparse: (each.sparse, {1}),
    each.two_replicas: (each.two_replicas, {1}),
    each.spot_checks: (each.spot_checks, {1}),
}
ALL = tuple(EXPECTED)
FEW, MOST = ALL[:3], ALL[:7]
RETURN = each.returned_with_fused_adam
EXPECTED[RETURN] = each.fused_adam, {1}
# Where Adam and Adagrad keep `step`. Fused Adam raises for one on the CPU, and plain Adam would wait for the device.
STEP_ON_THE_CPU = {each.healed_adam, each.adagrad_from_init, each.second_fit}

LAUNCHES = [
    (Machine(NAME, 3), (*MOST, RETURN), pytest.mark.slow),
    (Machine(NAME, 3), (each.resumed, each.flipped_bits, each.server, each.cyclic), pytest.mark.extra),
    (Machine(NAME, 6), FEW, pytest.mark.slow),
    (Machine(NAME, 6, BACKEND), FEW, ()),
    (Machine(NAME, 6, BACKEND), ALL[len(FEW) :], pytest.mark.slow),
    (Machine("cuda", 3), (*ALL, RETURN), pytest.mark.gpu),
    (Machine("cuda", 6), FEW, pytest.mark.gpu),
    (Machine("cuda", 3, "nccl"), FEW, pytest.mark.gpu),
    (Machine("cuda", 6, "nccl"), (*ALL, RETURN), pytest.mark.gpu),
]


@pytest.mark.parametrize(
    ("machine", "launched", "scenario"),
    [
        pytest.param(machine, launched, scenario, marks=marks, id=f"{machine}: {scenario.__name__}")
        for machine, launched, marks in LAUNCHES
        for scenario in launched
    ],
)
def test_every_rank_ends_with_the_right_bits_and_its_tensors_in_their_places(machine, launched, scenario):
    model, named = EXPECTED[scenario]
    oracle = machine if machine.device == "cuda" else Machine("cpu", machine.ranks)
    right = oracle.results(tuple(dict.fromkeys(EXPECTED[other][0] for other in launched)))[model][0]
    results = machine.results(launched)[scenario]
    assert set(results[0].counts) == named
    for result in results:
        assert result.has_lost_a_rank == (scenario is RETURN)
        assert same_bits(result.state, right.state)
        assert result.notes["device"] == machine.device
        assert result.notes["left on the CPU"] == ["step"] * (scenario in STEP_ON_THE_CPU)
        if model is each.logging:
            assert result.notes["logged"] == right.notes["logged"]
            assert result.notes["results are on the device"] == [True] * 3
