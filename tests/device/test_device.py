"""The second device notices what the other tests rely on it to notice."""

import pytest
import torch

from tests import ranks
from tests.device import accelerator, traffic


def fused_step_with_its_count_on_the_host(own):
    weight = torch.nn.Parameter(own)
    weight.grad, optimizer = own.clone(), torch.optim.Adam([weight], fused=True)
    optimizer.step()
    optimizer.state[weight]["step"] = torch.ones(())
    optimizer.step()


MIX_UPS = {
    "a sum": lambda own: own + torch.ones(4),
    "a sum into the host's tensor": lambda own: torch.ones(()).add_(own.sum()),
    "a concatenation": lambda own: torch.cat([own, torch.ones(4)]),
    "a comparison": lambda own: torch.equal(own, torch.ones(4)),
    "a fused step": fused_step_with_its_count_on_the_host,
    "NumPy": lambda own: own.numpy(),
}
# Each with its waits, and its bytes to the host.
USES = {
    "arithmetic": (lambda own: (own * torch.tensor(2.0)).sum(), 0, 0),
    "a copy to the host": (lambda own: own.cpu(), 1, 16),
    "a copy into the host's tensor": (lambda own: torch.empty(4).copy_(own), 1, 16),
    "an item": (lambda own: own[0].item(), 1, 4),
    "a truth value": (lambda own: bool(own.any()), 1, 1),
    "a list": (lambda own: own.tolist(), 1, 16),
    "a mask": (lambda own: own[own > 0], 1, 0),
    "a write through a mask": (lambda own: own.index_put_([own > 0], own[0]), 1, 0),
    "a blocking copy to the device": (lambda own: torch.ones(4).to(own.device), 1, 0),
    "a copy to the device": (lambda own: torch.ones(4).to(own.device, non_blocking=True), 0, 0),
}


@pytest.fixture(scope="module")
def seen():
    def try_all(rank):
        device, found = accelerator.install(), {}
        for name, use in (MIX_UPS | {name: use for name, (use, *_) in USES.items()}).items():
            own = torch.ones(4, device=device)
            traffic.take()
            try:
                use(own)
            except (RuntimeError, TypeError) as error:
                found[name] = str(error)
            else:
                counted = traffic.take()
                found[name] = counted.waits.total(), counted.to_host.total()
        return found

    return ranks.run(try_all, 1)[0]


@pytest.mark.parametrize("name", MIX_UPS)
def test_a_mix_up_raises(seen, name):
    assert "second:0" in seen[name]


@pytest.mark.parametrize("name", USES)
def test_waits_and_bytes_are_counted(seen, name):
    assert seen[name] == USES[name][1:]
