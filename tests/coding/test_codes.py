"""What holds for every code."""

import pytest
import torch
from torch.profiler import ProfilerActivity, profile

from benchmarks import decode as benchmark
from lightning_draco.coding import CyclicCode, RepetitionCode, votes
from lightning_draco.coding.cyclic import code as cyclic_code
from lightning_draco.coding.cyclic import combination
from lightning_draco.coding.uncoded import Uncoded
from tests.coding.lies import LONG, encode_all, normal, relative_error

CODES = {
    "cyclic": CyclicCode(7, 1),
    "exact": RepetitionCode(7, 1),
    "one group": RepetitionCode(3, 1),
    "median": RepetitionCode(7, 1, vote="median"),
    "uncoded": Uncoded(7),
    "one worker": Uncoded(1),
}
every_code = pytest.mark.parametrize("code", CODES.values(), ids=CODES)
pytestmark = pytest.mark.usefixtures("seeded_decoder")


@every_code
@pytest.mark.parametrize("length", [1, 6, LONG])
@pytest.mark.parametrize("layout", ["row-strided", "transposed"])
def test_a_view_is_decoded_and_left_alone(code, length, layout, rng):
    gradients = normal(rng, code.num_shards, length)
    sent = encode_all(code, gradients.requires_grad_())
    sent[: code.max_adversaries] = torch.inf
    if layout == "transposed":
        messages = sent.T.contiguous().T
    else:
        messages = torch.full((len(sent), sent.shape[1] + 3), torch.nan)[:, 1:-2].copy_(sent)
    total, suspects = code.decode(messages)
    assert suspects == tuple(range(code.max_adversaries))
    assert relative_error(total, gradients.detach()) < 1e-6
    total.fill_(123)
    assert torch.equal(messages, sent)


@every_code
def test_an_empty_gradient(code):
    total, suspects = code.decode(encode_all(code, torch.empty(code.num_shards, 0)))
    assert (total.shape, suspects) == ((0,), ())


@every_code
def test_bad_arguments(code):
    with pytest.raises(ValueError, match="`worker` must be from 0 to"):
        code.shards(code.num_workers)
    with pytest.raises(ValueError, match="one flat row for each shard of worker 0"):
        code.encode(0, torch.ones(4))
    with pytest.raises(ValueError, match="one flat row for each worker"):
        code.decode(torch.ones(code.num_workers + 1, 4))
    with pytest.raises(TypeError, match="torch.stack"):
        code.decode([torch.ones(4)] * code.num_workers)
    with pytest.raises(TypeError, match="real floats"):
        code.decode(torch.ones(code.num_workers, 4, dtype=torch.int64))
    with pytest.raises(TypeError, match="to_dense"):
        code.decode(torch.ones(code.num_workers, 4).to_sparse())


@pytest.mark.parametrize("kind", [CyclicCode, RepetitionCode])
def test_bad_sizes(kind):
    with pytest.raises(ValueError, match="needs at least 5 workers, got 4.*`max_adversaries` to 1"):
        kind(4, 2)
    with pytest.raises(ValueError, match="`max_adversaries` must be at least 0"):
        kind(3, -1)
    with pytest.raises(TypeError, match="`num_workers` must be an integer"):
        kind(3.0, 1)


def test_uncoded_winners_are_the_rows(rng):
    messages = normal(rng, 4, 3)
    winners, suspects = Uncoded(4).winners(messages)
    assert torch.equal(torch.stack(winners), messages)
    assert suspects == ()


def peak_bytes(function):
    """Follow torch's allocations, which unlike the resident size don't depend on what the allocator has cached."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        function()
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(torch.tensor([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).cumsum(0))


@pytest.mark.parametrize(
    "code", [CyclicCode(15, 3), RepetitionCode(15, 3), RepetitionCode(15, 3, vote="median")], ids=str
)
@pytest.mark.parametrize("columns", [slice(None), slice(-1, None)], ids=["plain lie", "hidden lie"])
def test_decoding_makes_no_copy_of_the_messages(code, columns, rng):
    messages = encode_all(code, normal(rng, code.num_shards, 1000)).repeat(1, 1000)
    messages[4, columns] = torch.nan
    assert peak_bytes(messages.clone) >= messages.nbytes
    assert peak_bytes(lambda: code.decode(messages)) < messages.nbytes / 3


@pytest.mark.parametrize(
    ("columns", "passes"),
    [(slice(None), 1), (slice(-1, None), 1), (slice(100, None, 256), 2)],
    ids=["plain lie", "hidden lie", "everywhere but in the sample"],
)
@pytest.mark.parametrize("num_liars", [1, 3, 5])
def test_cyclic_passes_do_not_grow_with_the_liars(num_liars, columns, passes, monkeypatch, rng):
    code = CyclicCode(15, 5)
    messages = encode_all(code, normal(rng, 15, LONG))
    for liar in range(num_liars):
        messages[3 * liar, columns] += 30.0 ** (liar + 1)
    reads = []

    def counted(reader):
        def read(*args):
            reads.extend(arg for arg in args if isinstance(arg, torch.Tensor) and arg.shape == messages.shape)
            return reader(*args)

        return read

    monkeypatch.setattr(cyclic_code, "project", counted(cyclic_code.project))
    monkeypatch.setattr(combination, "combined_blocks", counted(combination.combined_blocks))
    assert len(code.decode(messages).suspects) == num_liars
    assert len(reads) == passes


def test_the_exact_vote_compares_each_message_at_most_twice(monkeypatch):
    comparisons, same = [], votes._same
    monkeypatch.setattr(votes, "_same", lambda *pair: comparisons.append(pair) or same(*pair))
    messages = torch.zeros(31, 4)
    messages[:15, 0] = torch.arange(1, 16)
    assert RepetitionCode(31, 15).decode(messages).suspects == tuple(range(15))
    assert 30 <= len(comparisons) <= 2 * 31


def test_the_benchmark_runs(capsys):
    benchmark.main(["--tiny", "--repeats", "1"])
    output = capsys.readouterr().out
    names = ("RepetitionCode.decode", "CyclicCode.decode", "loud", "hidden", "geometric_median")
    assert all(name in output for name in names)
