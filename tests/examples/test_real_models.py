"""The examples on real data end with the clean run's bits under attack."""

from contextlib import redirect_stdout
from importlib import import_module
from io import StringIO
from unittest import mock

import pytest
import torch

from tests import ranks
from tests.examples.commands import EXAMPLES, data_folder, printed, python


@pytest.mark.parametrize(
    ("options", "accuracy"),
    [
        pytest.param(["--max-steps=40"], 85, id="short", marks=pytest.mark.extra),
        pytest.param([], 97, id="full", marks=pytest.mark.extra),
    ],
)
def test_mnist_on_six_ranks(tmp_path, options, accuracy):
    data = data_folder("MNIST")
    command = [EXAMPLES / "mnist.py", "--data-dir", data, "--devices=6", "--start-method=fork", *options]
    clean = python(*command, cwd=tmp_path)
    attacked = python(*command, "--attack=reversed_gradient", cwd=tmp_path)
    undefended = python(*command, "--attack=reversed_gradient", "--method=mean", cwd=tmp_path)
    accuracies = [float(printed("Test accuracy", output)) for output in (clean, attacked, undefended)]
    print("Test accuracy: clean {}%, attacked {}%, attacked with no defence {}%".format(*accuracies))
    assert printed("Weights", attacked) == printed("Weights", clean) != printed("Weights", undefended)
    assert accuracies[1] >= accuracy
    assert accuracies[2] < 50


@pytest.mark.extra
def test_lenet_with_the_cyclic_code(tmp_path):
    options = ["--model=lenet", "--method=cyclic", "--attack=constant", "--max-steps=40", "--global-batch-size=60"]
    output = python(
        EXAMPLES / "mnist.py", "--data-dir", data_folder("MNIST"), *options, "--start-method=fork", cwd=tmp_path
    )
    assert float(printed("Test accuracy", output)) > 80


@pytest.mark.extra
def test_simclr_with_a_gathered_loss(monkeypatch):
    # The ranks are forked from here: as six new interpreters, they would spend most of the time on imports.
    monkeypatch.syspath_prepend(EXAMPLES)
    main = import_module("simclr").main
    data = data_folder("cifar-10-batches-bin")
    command = ["simclr.py", f"--data-dir={data}", "--max-steps=30", "--global-batch-size=32", "--test-batches=8"]

    def output_of(*options):
        with mock.patch("sys.argv", [*command, *options]), redirect_stdout(StringIO()) as output:
            main()
        return output.getvalue()

    clean, attacked = ranks.run(lambda _: (output_of(), output_of("--attack=reversed_gradient")), 6, timeout=600)[0]
    print(f"Test loss: {printed('Test loss', attacked)}, twins found: {printed('Twins found', attacked)}%")
    assert (printed("Lies caught", clean), printed("Lies caught", attacked)) == ("0", "30")
    assert printed("Weights", attacked) == printed("Weights", clean)
    # A guess among the 63 other views of both shards has a loss of 4.14.
    assert float(printed("Test loss", attacked)) < 3.8


@pytest.mark.extra
@pytest.mark.parametrize(
    ("script", "data_set", "options"),
    [
        ("cifar10.py", "cifar-10-batches-bin", ["--batch-size=4", "--learning-rate=0.01"]),
        ("distilgpt2.py", "rt-polaritydata", ["--batch-size=2", "--max-length=12"]),
    ],
    ids=["ResNet-18", "distilgpt2"],
)
def test_twenty_steps_are_bit_identical_under_attack(tmp_path, script, data_set, options):
    command = [EXAMPLES / script, "--data-dir", data_folder(data_set), "--max-steps=20", "--test-batches=2", *options]
    clean = python(*command, cwd=tmp_path)
    attacked = python(*command, "--attack=reversed_gradient", cwd=tmp_path)
    assert printed("Lies caught", clean) == "0"
    assert printed("Lies caught", attacked) == "20"
    assert printed("Weights", attacked) == printed("Weights", clean)
    # A model of NaNs would have the same bits in both runs too.
    assert "loss=nan" not in attacked


@pytest.mark.extra
def test_sharded_distilgpt2(monkeypatch, tmp_path):
    transformers = pytest.importorskip("transformers")
    monkeypatch.syspath_prepend(EXAMPLES)
    example = import_module("sharded")
    sizes = ["--max-steps=2", "--batch-size=2", "--max-length=12", "--test-batches=1"]
    command = ["sharded.py", f"--data-dir={data_folder('rt-polaritydata')}", *sizes]
    file, folder = tmp_path / "file.ckpt", tmp_path / "folder.ckpt"

    def output_of(*options):
        def run(_):
            with mock.patch("sys.argv", [*command, *options]), redirect_stdout(StringIO()) as output:
                example.main()
            return output.getvalue()

        return ranks.run(run, 6, timeout=600)[0]

    clean = output_of(f"--checkpoint={file}")
    attacked = output_of("--attack=reversed_gradient", "--distributed-checkpoint", f"--checkpoint={folder}")
    assert (printed("Lies caught", clean), printed("Lies caught", attacked)) == ("0", "2")
    assert printed("Weights", attacked) == printed("Weights", clean)
    assert folder.is_dir()

    resumed = output_of(f"--resume={folder}", "--bf16", "--max-steps=3", "--epochs=2")
    assert printed("Weights", resumed) != printed("Weights", clean)
    # A guess among all tokens has a perplexity of 50,257, and a model of NaNs fails this too.
    assert all(float(printed("Test perplexity", output)) < 5000 for output in (clean, resumed))

    state = torch.load(file, weights_only=True, mmap=True)["state_dict"]
    net = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    assert not torch.equal(state["net.lm_head.weight"], net.lm_head.weight)
    assert torch.equal(state["net.lm_head.weight"], state["net.transformer.wte.weight"])
    net.load_state_dict({name.removeprefix("net."): tensor for name, tensor in state.items()})
    assert example.digest({name: each.detach() for name, each in net.named_parameters()}) == printed("Weights", clean)
