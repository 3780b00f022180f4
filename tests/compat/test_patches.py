"""Patches go in, come out again, and refuse a name that is gone."""

import pytest
import pytorch_lightning as pl
import torchmetrics

from lightning_draco import DracoError
from lightning_draco.compat.patches import Patches


class Loop:
    def advance(self, count):
        return count + 1

    @staticmethod
    def gather():
        return "theirs"


@pytest.mark.parametrize("method", [Patches.set, Patches.wrap])
@pytest.mark.parametrize(
    ("owner", "label"), [(Loop(), "Loop"), (Loop, "Loop"), (torchmetrics.metric, "torchmetrics.metric")]
)
def test_a_missing_name_is_refused_with_the_cause_and_the_fix(method, owner, label):
    with pytest.raises(DracoError, match=f"`{label}` has no `_gone`.*isn't supported.*Install a supported") as caught:
        method(Patches(), owner, "_gone", print)
    assert f"pytorch_lightning {pl.__version__}" in str(caught.value)
    assert f"torchmetrics {torchmetrics.__version__}" in str(caught.value)
    assert not hasattr(owner, "_gone")


def test_undo_takes_stacked_wrappers_off_an_instance():
    loop, patches = Loop(), Patches()
    patches.wrap(loop, "advance", lambda original, count: 2 * original(count))
    patches.wrap(loop, "advance", lambda original, count: original(count) + 100)
    assert loop.advance(1) == 104
    patches.undo()
    assert vars(loop) == {}


def test_undo_gives_a_class_its_static_method_back():
    patches = Patches()
    patches.set(Loop, "gather", staticmethod(lambda: "ours"))
    assert Loop().gather() == "ours"
    patches.undo()
    assert Loop().gather() == "theirs"
