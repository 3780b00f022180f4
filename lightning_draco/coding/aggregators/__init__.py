"""Rules that turn `n` vectors into one: the baselines that the codes are judged against.

Each takes `[n, d]`, leaves it as it is, and returns a new `[d]`. The robust ones withstand NaN and infinity in up to
`max_adversaries` rows. With more such rows an honest worker has overflowed, so they return NaN, for the loss scaler.
"""

from lightning_draco.coding.aggregators.coordinatewise import mean, median, trimmed_mean
from lightning_draco.coding.aggregators.factory import AGGREGATORS, Aggregator, make_aggregator
from lightning_draco.coding.aggregators.geometric import geometric_median, krum

__all__ = ["AGGREGATORS", "Aggregator", "geometric_median", "krum", "make_aggregator", "mean", "median", "trimmed_mean"]
