import torch

from lightning_draco.reducers.buckets import Buckets, bucket_length

MIB = 1 << 20


def make(sizes, length):
    return Buckets([torch.empty(size) for size in sizes], sizes, length)


def play(buckets, positions):
    """Returns the buckets that are ready after each gradient, and the order that the pass suggests."""
    buckets.start_pass()
    ready = []
    for position in positions:
        buckets.note(position)
        ready.append([bucket for bucket in range(len(buckets.members)) if buckets.is_ready(bucket)])
    return ready, buckets.end_pass()


def test_a_small_gradient_is_one_bucket_and_a_larger_one_at_least_eight():
    assert bucket_length(MIB, 4, 10, 25 * MIB) == MIB
    assert bucket_length(8 * MIB, 4, 100, 25 * MIB) == MIB
    assert bucket_length(1000 * MIB, 4, 1000, 25 * MIB) == 25 * MIB // 4


def test_a_tiny_cap_gives_no_more_buckets_than_tensors():
    assert bucket_length(16_000, 4, 10, 1) == 1600


def test_a_tensor_belongs_to_each_bucket_that_it_reaches_into():
    assert make([10, 30, 0, 8, 16], 16).members == [[0, 1], [1], [1, 2, 3], [4]]


def test_a_bucket_is_ready_once_it_has_what_earlier_passes_gave_it():
    buckets = make([16, 8, 8, 16], 16)
    assert play(buckets, [3, 1, 3, 0])[0] == [[]] * 4
    # Parameter 2 is unused, and 3 is added to twice.
    assert play(buckets, [3, 1, 3, 0])[0] == [[], [1], [1, 2], [0, 1, 2]]


def test_the_order_is_that_in_which_the_pass_finished_the_buckets():
    assert play(make([16] * 4, 16), [1, 3, 0, 2])[1] == [1, 3, 2]
