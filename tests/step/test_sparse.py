"""One rank can neither add a row to a sparse gradient nor take one away."""

import pytest
import torch

from lightning_draco.step.sparse import drop_untouched_rows


@pytest.mark.parametrize(
    "lie", [[torch.tensor([7])] * 3, [torch.empty(0, dtype=torch.int64)] * 3, [torch.ones(1)], None]
)
@pytest.mark.parametrize("liar", [0, 3])
def test_rows_are_voted_among_a_shards_holders(liar, lie):
    parameter = torch.nn.Parameter(torch.zeros(8, 2))
    parameter.grad = torch.ones(8, 2).to_sparse(1)
    claims = [[torch.tensor([(rank + offset) % 4]) for offset in range(3)] for rank in range(4)]
    claims[liar] = lie
    drop_untouched_rows([parameter], [{}] * 3, lambda label, own: claims)
    assert parameter.grad.to_dense()[:, 0].tolist() == [1, 1, 1, 1, 0, 0, 0, 0]
