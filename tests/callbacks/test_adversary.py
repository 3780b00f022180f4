import pytest
import torch
from scipy.stats import norm

from lightning_draco import Adversary
from lightning_draco.callbacks import attacks
from tests.ranks import errors, launch, run
from tests.strategy.test_server import Recorder, plain


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"attack": "reverse_gradient"}, ValueError, "Did you mean 'reversed_gradient'"),
        ({"attack": "constant", "attack_kwargs": {"scale": 1}}, ValueError, "no argument 'scale'. It takes: value"),
        ({"attack_kwargs": {"scale": "100"}}, TypeError, "must be a number"),
        ({"attack": "constant", "colluding": True}, ValueError, "doesn't collude"),
        ({"attack": "alie", "target": "state"}, ValueError, "works on gradients"),
        ({"count": 1, "ranks": [1]}, ValueError, "not both"),
        ({"ranks": 1}, TypeError, "list of ranks"),
        ({"ranks": [-1]}, ValueError, "at least 0"),
        ({"target": "gradients"}, ValueError, "Did you mean 'gradient'"),
        ({"start_step": 5, "stop_step": 5}, ValueError, "`stop_step` must be at least 6"),
    ],
)
def test_a_bad_option_is_refused_at_once(options, kind, message):
    with pytest.raises(kind, match=message):
        Adversary(**options)


def test_liars_are_drawn_anew_within_their_window():
    adversary = Adversary(count=2, start_step=10, stop_step=90)
    draws = [tuple(adversary.liars(step, 6)) for step in range(100)]
    assert [len(draw) for draw in draws] == [0] * 10 + [2] * 80 + [0] * 10
    assert len(set(draws)) == 1 + 15
    assert draws != [tuple(Adversary(count=2, start_step=10, stop_step=90, seed=1).liars(s, 6)) for s in range(100)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_bit_flip_changes_exactly_one_bit(dtype):
    own = torch.linspace(-1, 1, 9, dtype=dtype)
    for seed in range(50):
        flipped = attacks.bit_flip(own, generator=torch.Generator().manual_seed(seed))
        assert sum(byte.bit_count() for byte in (own.view(torch.uint8) ^ flipped.view(torch.uint8)).tolist()) == 1


def test_alie_shifts_by_its_papers_example():
    """With 24 liars among 50 workers, two honest supporters are needed."""
    honest = torch.randn(26, 5, generator=torch.Generator().manual_seed(0))
    expected = honest.mean(dim=0) - norm.ppf(24 / 26) * honest.std(dim=0)
    torch.testing.assert_close(attacks.alie(honest, num_liars=24), expected)


def test_what_liars_send():
    cases = [
        ({"attack": "reversed_gradient"}, lambda own, honest: -100 * own),
        ({"attack": "constant"}, lambda own, honest: torch.full_like(own, -100)),
        ({"attack": "inner_product", "attack_kwargs": {"epsilon": 2}}, lambda own, honest: -2 * honest.mean(dim=0)),
        (
            {"attack": lambda honest: honest[0] - honest[1], "colluding": True},
            lambda own, honest: honest[0] - honest[1],
        ),
    ]

    def scenario(rank):
        recorders = [Recorder() for _ in range(len(cases) + 1)]
        adversaries = [Adversary(count=0)] + [Adversary(ranks=[0, 2], **options) for options, _ in cases]
        for adversary, recorder in zip(adversaries, recorders, strict=True):
            plain(adversary, recorder, max_adversaries=0, trainer={"max_steps": 1})
        return [recorder.sent for recorder in recorders]

    truth, *sent = (torch.stack(messages) for messages in zip(*run(scenario, 4), strict=True))
    for (_, expected), messages in zip(cases, sent, strict=True):
        assert messages[[1, 3]].equal(truth[[1, 3]])
        for liar in (0, 2):
            torch.testing.assert_close(messages[liar], expected(truth[liar], truth[[1, 3]]))


def test_a_rank_that_does_not_exist_is_refused():
    assert all("has only the ranks 0 to 2" in error for error in errors(lambda rank: plain(Adversary(ranks=[3])), 3))


def test_an_attack_of_the_wrong_shape_is_named_and_the_others_go_on():
    def halve(own):
        return own[::2]

    outcomes = launch(lambda rank: plain(Adversary(halve, ranks=[1])), 3)
    assert "The attack `halve` must return a tensor of shape" in outcomes[1].output
    assert [set(outcomes[rank].value.counts) for rank in (0, 2)] == [{1}, {1}]
    assert "rank 1 (" in outcomes[0].output.partition("was lost: it raised an exception")[0]
