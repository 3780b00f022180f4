"""Nothing fails open: a subclass of `Tensor` counts by its values, and what can't be compared is named."""

import itertools
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch.utils._pytree import tree_map_only

from lightning_draco.protocol import codec
from lightning_draco.state.entries import overwrite
from tests.ranks import launch, run
from tests.state.glitches import usual_callbacks
from tests.state.support import After, Scheduled, fit, flip_weight
from tests.training import same_bits


class Tagged(torch.nn.Parameter):
    pass


class Scaled(torch.Tensor):
    """Holds its values in other tensors, as a quantized weight does."""

    def __new__(cls, codes, scale):
        return cls._make_wrapper_subclass(cls, codes.shape, dtype=scale.dtype)

    def __init__(self, codes, scale):
        self.codes, self.scale = codes, scale

    def __tensor_flatten__(self):
        return ["codes", "scale"], None

    @staticmethod
    def __tensor_unflatten__(inner, context, size, stride):
        return Scaled(**inner)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return function(*tree_map_only(Scaled, lambda each: each.codes * each.scale, args), **(kwargs or {}))


def test_a_subclass_of_parameter_is_audited(monkeypatch):
    def tagged():
        model = Scheduled()
        model.net[-1].weight = Tagged(model.net[-1].weight.data)
        return model

    def scenario(rank):
        results = [fit(*faults, model=tagged()) for faults in ((), [After(6, 0, flip_weight)])]
        monkeypatch.setitem(codec.encode.__kwdefaults__, "subclasses", False)
        return *results, fit(After(6, 0, flip_weight), model=tagged())

    (clean, _), (healed, counts), (unhashed, _) = run(scenario, 3)[0]
    assert (same_bits(healed, clean), counts) == (True, {0: 1})
    assert not same_bits(unhashed, clean)


def test_a_tensor_that_wraps_others_is_hashed_and_healed_by_those():
    right, wrong = (Scaled(torch.tensor([1, code], dtype=torch.int8), torch.tensor(0.5)) for code in (2, 3))
    sent, own = codec.encode(right, []), codec.encode(wrong, opaque := [])
    assert sent.claim != own.claim
    overwrite(wrong, codec.decode(sent.data, opaque))
    assert wrong.codes.tolist() == [1, 2]


def test_state_that_cant_be_compared_is_named_once_at_set_up():
    class Cycling(pl.Callback):
        def __init__(self):
            self.rates, self.log_file = itertools.cycle([0.1, 0.2]), Path("log.txt")

        def state_dict(self):
            return {"rates": None}

    def scenario(rank):
        model = Scheduled()
        model.register_buffer("table", torch.eye(2).to_sparse_csr(), persistent=False)
        fit(Cycling(), model=model, audit_every_n_steps=1)
        fit(*usual_callbacks()[:1])

    outcomes = launch(scenario, 3)
    assert [outcome.trace for outcome in outcomes] == [""] * 3
    (warning,) = [text for outcome in outcomes for text in outcome.warnings if "can't compare" in text]
    assert "state: `Cycling.rates` (cycle), `table` (Tensor). A fault in it isn't healed." in warning
