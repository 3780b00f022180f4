"""The aggregators, beside independent implementations and under attack."""

import importlib
import importlib.util
import math
import sys

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from lightning_draco.coding.aggregators import AGGREGATORS, geometric_median, krum, make_aggregator, median
from lightning_draco.errors import DracoError
from tests.coding.lies import normal

ROBUST = [name for name in AGGREGATORS if name != "mean"]


def aggregate(aggregator, vectors, max_adversaries):
    return make_aggregator(aggregator, num_vectors=len(vectors), max_adversaries=max_adversaries)(vectors)


def mean_direction(point, rows):
    """The gradient of the mean distance, which is zero at a geometric median that is none of the rows."""
    offsets = point - rows
    return (offsets / np.linalg.norm(offsets, axis=1, keepdims=True)).mean(0)


def scipy_geometric_median(rows, _):
    return optimize.minimize(
        lambda point: np.linalg.norm(point - rows, axis=1).mean(),
        rows.mean(0),
        jac=lambda point: mean_direction(point, rows),
        method="BFGS",
        options={"gtol": 1e-10},
    ).x


REFERENCES = {
    "mean": lambda rows, s: rows.mean(0),
    "median": lambda rows, s: np.median(rows, axis=0),
    "trimmed_mean": lambda rows, s: stats.trim_mean(rows, (s + 0.25) / len(rows)),
    "krum": lambda rows, s: rows[np.sort(cdist(rows, rows, "sqeuclidean"))[:, : len(rows) - s - 1].sum(1).argmin()],
    "geometric_median": scipy_geometric_median,
}


@pytest.mark.parametrize("name", AGGREGATORS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("count", "max_adversaries"), [(5, 1), (8, 2), (45, 5)])
def test_agrees_with_numpy_and_scipy(name, dtype, count, max_adversaries, rng):
    wide = normal(rng, count, 24, dtype=dtype) + 2
    wide[:max_adversaries] *= -100
    before = wide.clone()
    result = aggregate(name, wide[:, :21], max_adversaries)
    assert result.dtype == dtype
    expected = REFERENCES[name](wide[:, :21].double().numpy(), max_adversaries)
    np.testing.assert_allclose(result, expected, rtol=1e-5, atol=1e-5)
    result.zero_()
    assert torch.equal(wide, before)


@pytest.mark.parametrize("name", ["median", "trimmed_mean", "krum"])
def test_long_vectors(name, rng):
    vectors = normal(rng, 7, 40_001)
    np.testing.assert_allclose(aggregate(name, vectors, 2), REFERENCES[name](vectors.numpy(), 2), atol=1e-6)


def test_the_median_of_any_number_of_rows(rng):
    for count in range(1, 50):
        vectors = normal(rng, count, 200, dtype=torch.float64)
        np.testing.assert_array_equal(median(vectors), np.median(vectors.numpy(), axis=0))


@pytest.mark.parametrize("name", ROBUST)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("lie", [math.nan, math.inf, -math.inf, -100, 1e12, "largest"])
def test_withstands_a_minority(name, dtype, lie, rng):
    vectors = (1 + 0.01 * normal(rng, 9, 50)).to(dtype)
    vectors[0] = vectors[4, 7] = vectors[8, ::2] = torch.finfo(dtype).max if lie == "largest" else lie
    assert (aggregate(name, vectors, 3) - 1).abs().max() < 0.1
    assert not (aggregate("mean", vectors, 3) - 1).abs().max() < 0.1


@pytest.mark.parametrize("name", AGGREGATORS)
@pytest.mark.parametrize("count", [3, 9])
def test_an_honest_overflow_is_handed_on(name, count):
    vectors = torch.ones(9, 9)
    vectors[range(count), range(count)] = math.inf
    assert not aggregate(name, vectors, 2).isfinite().all()


@pytest.mark.parametrize("name", AGGREGATORS)
@pytest.mark.parametrize("value", [0.0, 0.5])
def test_identical_rows(name, value):
    assert aggregate(name, torch.full((8, 3), value), 2).tolist() == [value] * 3


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 2e-6), (torch.float64, 2e-7)])
@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_the_geometric_median_meets_its_tolerance(dtype, bound, scale, rng):
    vectors = normal(rng, 45, 20_000, dtype=dtype) * scale
    vectors[:5] *= -100
    result = geometric_median(vectors)
    assert np.linalg.norm(mean_direction(result.double().numpy(), vectors.double().numpy())) < bound


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([[3, 4]], [3, 4]),
        ([[1], [2], [3], [50], [900]], [3]),
        ([[0, 0], [1, 0], [-0.51, 0.86]], [0, 0]),  # An angle of just over 120 degrees.
        ([[0, 0], [1.73, 1], [-1.73, 1]], [0, 1 - 1.73 / math.sqrt(3)]),  # And of just under.
        ([[5, 5], [5, 5], [5, 5], [0, 1], [-9, 2]], [5, 5]),
    ],
)
def test_the_geometric_median_on_or_near_a_row(rows, expected):
    np.testing.assert_allclose(geometric_median(torch.tensor(rows, dtype=torch.float32)), expected, atol=1e-6)


@pytest.mark.parametrize("spread", [0, 1e-6, 1e-4, 1e-2])
def test_the_geometric_median_among_colluders_who_huddle(spread, rng):
    vectors = normal(rng, 15, 500)
    vectors[:5] = 0.3 * normal(rng, 500) + spread * normal(rng, 5, 500)
    rows = vectors.double().numpy()
    expected = rows.mean(0)
    for _ in range(1000):
        pulls = 1 / np.linalg.norm(rows - expected, axis=1).clip(1e-30)
        expected = pulls @ rows / pulls.sum()
    np.testing.assert_allclose(geometric_median(vectors), expected, atol=1e-6, rtol=0)


def test_a_tight_cluster_is_resolved_although_a_liar_has_the_middling_size(rng):
    vectors = 1 + 1e-9 * normal(rng, 9, 30, dtype=torch.float64)
    vectors[:, 0] = 2 + 1e-10 * torch.arange(9, dtype=torch.float64)
    vectors[4] *= -1
    rows = vectors.numpy()
    np.testing.assert_array_equal(krum(vectors, 1), REFERENCES["krum"](rows, 1))
    assert np.linalg.norm(mean_direction(geometric_median(vectors).numpy(), rows)) < 1e-5


@pytest.mark.parametrize(("name", "needed"), [("median", 5), ("trimmed_mean", 5), ("geometric_median", 5), ("krum", 7)])
def test_too_few_vectors(name, needed):
    with pytest.raises(ValueError, match=f"'{name}' needs at least {needed} vectors"):
        make_aggregator(name, num_vectors=needed - 1, max_adversaries=2)
    assert aggregate(name, torch.ones(needed, 1), 2).item() == 1


@pytest.mark.parametrize(
    ("aggregator", "error", "match"),
    [
        ("mode", ValueError, "Unknown aggregator 'mode'.*krum"),
        (3, TypeError, "callable"),
        (dict, TypeError, "instance"),
    ],
)
def test_bad_aggregators(aggregator, error, match):
    with pytest.raises(error, match=match):
        make_aggregator(aggregator, num_vectors=3, max_adversaries=1)


@pytest.mark.parametrize("result", [torch.ones(1, 4), torch.ones(3), torch.ones(4).long(), np.ones(4), None])
def test_a_callable_with_a_wrong_result_is_named(result):
    def my_rule(vectors):
        return result

    with pytest.raises(DracoError, match=r"my_rule returned .* shape \[4\]"):
        aggregate(my_rule, torch.ones(3, 4), 1)


def test_a_callables_result_is_a_new_tensor_of_the_vectors_type():
    vectors = torch.ones(3, 4)
    assert aggregate(lambda rows: rows[0].double(), vectors, 1).dtype == torch.float32
    aggregate(lambda rows: rows[0], vectors, 1).zero_()
    assert vectors.all()


@pytest.fixture
def byzfl(monkeypatch):
    """Import ByzFL's aggregators without its `__init__`, which wants plotting packages."""
    spec = importlib.util.find_spec("byzfl")
    if spec is None:
        pytest.skip("needs `pip install --no-deps byzfl`")
    monkeypatch.setitem(sys.modules, "byzfl", importlib.util.module_from_spec(spec))
    return pytest.importorskip("byzfl.aggregators")


@pytest.mark.parametrize(
    ("theirs", "options", "ours"),
    [
        ("Average", {}, "mean"),
        ("Median", {}, "median"),
        ("TrMean", {"f": 2}, "trimmed_mean"),
        ("GeometricMedian", {"nu": 1e-9, "T": 200}, "geometric_median"),
        ("Krum", {"f": 2}, None),  # It counts one neighbour more than Krum's authors do.
        ("MultiKrum", {"f": 2}, None),
        ("CenteredClipping", {"tau": 10.0, "L": 20}, None),
        ("MDA", {"f": 2}, None),
        ("Meamed", {"f": 2}, None),
    ],
)
def test_byzfl_plugs_in_unchanged(byzfl, theirs, options, ours, rng):
    vectors = (1 + 0.1 * normal(rng, 9, 24))[:, :20]
    vectors[:2] *= -100
    result = aggregate(getattr(byzfl, theirs)(**options), vectors, 2)
    assert torch.equal(result, getattr(byzfl, theirs)(**options)(vectors))
    if ours is not None:
        torch.testing.assert_close(result, aggregate(ours, vectors, 2), rtol=1e-5, atol=1e-5)
