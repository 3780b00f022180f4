"""A contract fails, and says why, when Lightning changes under it."""

import inspect
import textwrap
from contextlib import ExitStack
from importlib import import_module
from unittest import mock

import pytest
import pytorch_lightning as pl
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loops import _EvaluationLoop, _FitLoop, _TrainingEpochLoop
from pytorch_lightning.trainer.connectors.signal_connector import _SignalConnector

from tests import ranks
from tests.compat import machinery


def edit(undo, owner, name, old, new):
    """Edit the source of a method of Lightning's, as a release might. An edit of its name renames it."""
    method = getattr(owner, name)
    source, made = textwrap.dedent(inspect.getsource(method)), {}
    assert old in source, f"`{name}` no longer has {old!r}: make this edit fit the installed Lightning."
    exec(source.replace(old, new), method.__globals__, made)
    ((new_name, function),) = made.items()
    undo.callback(setattr, owner, name, method)
    delattr(owner, name)
    undo.enter_context(mock.patch.object(owner, new_name, function, create=True))


def rename(undo):
    for method in ("_get_monitor_value", "_update_learning_rates"):
        edit(undo, _TrainingEpochLoop, method, "_get_monitor_value", "_read_monitor")


def add_a_parameter(undo):
    edit(undo, EarlyStopping, "_evaluate_stopping_criteria", "current: Tensor", "current: Tensor, strict=True")


def call_by_keyword(undo):
    edit(undo, _TrainingEpochLoop, "run", "on_advance_end(data_fetcher)", "on_advance_end(data_fetcher=data_fetcher)")


def remove_a_call(undo):
    for loop, method in [(_TrainingEpochLoop, "advance"), (_EvaluationLoop, "_evaluation_step")]:
        edit(undo, loop, method, "trainer.precision_plugin.convert_input(batch)", "batch")


def move_a_call(undo):
    calls, gap = ["self.on_advance_start()", "self.advance()"], "\n" + 12 * " "
    edit(undo, _FitLoop, "run", gap.join(calls), gap.join(reversed(calls)))


def bind_early(undo):
    edit(
        undo, _SignalConnector, "__init__", "self.trainer =", "self.notify = self._sigterm_notifier_fn; self.trainer ="
    )
    edit(undo, _SignalConnector, "register_signal_handlers", "self._sigterm_notifier_fn", "self.notify")


def remove_a_looked_up_name(undo):
    module = import_module("pytorch_lightning.trainer.call")
    undo.callback(setattr, module, "_interrupt", module._interrupt)
    del module._interrupt


CHANGES = {
    rename: ("decisions.plateau_monitor", "`epoch_loop._get_monitor_value` is gone"),
    add_a_parameter: ("decisions.early_stopping", "is ('current', 'strict'), not ('current',)"),
    call_by_keyword: ("loops.batch_end", "is (0, ['data_fetcher']), not (1, [])"),
    remove_a_call: ("loops.batch_start", "`precision_plugin.convert_input` is never called"),
    move_a_call: ("loops.epoch_start", "the order of calls has changed"),
    bind_early: ("signals.sigterm_handler", "`signal_connector._sigterm_notifier_fn` is never called"),
    remove_a_looked_up_name: ("launcher.interrupting", "has no attribute '_interrupt'"),
}
BYSTANDER = "loops.validation_data_in_fit"


@pytest.fixture(scope="module")
def verdicts():
    def check_each(_):
        found = {}
        for change, (name, _) in CHANGES.items():
            with ExitStack() as undo:
                change(undo)
                found[change.__name__] = machinery.verdicts("pytorch_lightning", [name, BYSTANDER])
        return found

    return ranks.run(check_each, 1)[0]


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_breaks_its_contract_with_a_clear_message(verdicts, change):
    name, finding = CHANGES[change]
    contract, message = machinery.CONTRACTS[name], verdicts[change.__name__][name]
    assert message is not None
    assert finding in message
    assert f"lightning_draco/{contract.file} relies on this: {contract.check.__doc__.splitlines()[0]}" in message
    assert f"pytorch_lightning {pl.__version__}" in message


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_spares_another_contract_on_the_same_run(verdicts, change):
    assert verdicts[change.__name__][BYSTANDER] is None
