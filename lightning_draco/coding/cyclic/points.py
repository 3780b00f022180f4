"""The workers' evaluation points, and the encoding weights that follow from them.

Shard `k` has the monic polynomial that vanishes at the points of the workers who don't hold it, and `W[k, j]` is its
value at worker `j`'s point. The messages are therefore the values of one polynomial of degree `P - 2s - 1`, whose
leading coefficient is the sum of the gradients.
"""

import math

import numpy as np


def holders(num_workers: int, redundancy: int) -> np.ndarray:
    """Tabulate who computes each shard: shard `k` is the `i`-th shard of worker `[k, i]`."""
    return (np.arange(num_workers)[:, None] - np.arange(redundancy)) % num_workers


def spread_points(num_workers: int, redundancy: int) -> np.ndarray:
    """Deal the `P`-th roots of unity to the workers with the stride that gives the smallest weights.

    The paper's stride is one. It puts a shard's holders side by side, so that their weights are huge and must cancel.
    """
    strides = range(1, max(num_workers // 2, 1) + 1)
    largest = np.array([abs(shard_weights(strided_points(num_workers, a), redundancy)).max() for a in strides])
    # Every host must choose alike, so rounding may not break a tie.
    best = np.flatnonzero(largest <= largest.min() * (1 + 1e-9))[0]
    return strided_points(num_workers, strides[best])


def strided_points(num_workers: int, stride: int) -> np.ndarray:
    """Walk round the roots of unity, moving on by one whenever the walk would come back to a root already taken."""
    workers = np.arange(num_workers)
    cycle = num_workers // math.gcd(stride, num_workers)
    return np.exp(2j * np.pi * ((stride * workers + workers // cycle) % num_workers) / num_workers)


def shard_weights(points: np.ndarray, redundancy: int) -> np.ndarray:
    """Compute the entries of `W` that are not zero, laid out like `holders`."""
    num_workers = len(points)
    everyone = holders(num_workers, num_workers if num_workers < 2 * redundancy else redundancy)
    inside = points[everyone[:, :redundancy]]
    product = np.ones_like(inside)
    if num_workers < 2 * redundancy:
        for outsider in points[everyone[:, redundancy:]].T:
            product *= inside - outsider[:, None]
        return product
    # The product of `x_j - x_m` over all other workers is `P / x_j`, so the shorter product over holders will do.
    for other in range(redundancy):
        gaps = inside - inside[:, other, None]
        gaps[:, other] = 1
        product *= gaps
    return num_workers / (inside * product)
