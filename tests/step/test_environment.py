import re

import lightning.pytorch
import pytest
import pytorch_lightning
import torch

from lightning_draco import DracoError
from lightning_draco.compat.versions import SUPPORTED
from tests.examples.commands import CHECKOUT, python
from tests.ranks import errors
from tests.training import ClassifierHooks, train

NAMESPACES = [
    pytest.param(pytorch_lightning, lightning.pytorch, "pytorch-lightning", id="pytorch_lightning"),
    pytest.param(lightning.pytorch, pytorch_lightning, "lightning", id="lightning.pytorch"),
]


def test_what_changes_bits_is_compared_before_the_first_step():
    def scenario(rank):
        torch.set_num_threads(2 if rank == 1 else 1)
        train()

    for error in errors(scenario, 3, nodes=3):
        assert "the number of threads is 1 on ranks 0 (node-0), 2 (node-2), but 2 on rank 1 (node-1)" in error


@pytest.mark.parametrize(("namespace", "other", "package"), NAMESPACES)
def test_only_the_version_of_the_trainers_own_namespace_is_compared(namespace, other, package):
    def scenario(rank):
        model = type("Model", (ClassifierHooks, namespace.LightningModule), {})
        other.__version__ = f"2.5.{rank}"
        train(model=model(), trainer={"namespace": namespace, "max_steps": 1})
        namespace.__version__ = "2.6.1" if rank == 1 else "2.6.0"
        train(model=model(), trainer={"namespace": namespace})

    for error in errors(scenario, 3):
        assert re.search(rf"version of Lightning is '?{package} 2.6.0'? on ranks 0.*{package} 2.6.1'? on rank 1", error)


@pytest.mark.parametrize("version", ["2.5.6", "2.7.0rc0", "2.60.0", "1.6.5"])
@pytest.mark.parametrize(("namespace", "other", "package"), NAMESPACES)
def test_an_unsupported_version_is_refused_as_the_trainer_is_built(monkeypatch, namespace, other, package, version):
    monkeypatch.setattr(namespace, "__version__", version)
    options = {"accelerator": "cpu", "devices": 3, "logger": False}
    with pytest.raises(DracoError, match=f'from {package} {version}, .* `pip install "{package}>=2.6.0,<2.7"`'):
        namespace.Trainer(strategy="draco", **options)
    namespace.Trainer(strategy="ddp", **options)
    other.Trainer(strategy="draco", **options)


def test_pip_is_given_the_versions_that_the_check_allows():
    project = (CHECKOUT / "pyproject.toml").read_text()
    assert re.findall(r'"(?:pytorch-)?lightning([<>=].*)"', project) == [SUPPORTED, SUPPORTED]


@pytest.mark.slow
def test_a_lightning_that_fails_to_load_leaves_the_other_namespace_usable(tmp_path):
    (tmp_path / "lightning.py").write_text("raise TypeError('written for another version of some dependency')")
    script = "import lightning_draco, pytorch_lightning as l; l.Trainer(strategy='draco', accelerator='cpu', devices=3)"
    python("-c", script, cwd=tmp_path)
