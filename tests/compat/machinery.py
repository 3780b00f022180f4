"""A contract states one thing that we rely on in Lightning, torchmetrics or torch, and checks it."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

from tests.compat.stock import Stock

NAMESPACES = ("pytorch_lightning", "lightning.pytorch")
CONTRACTS = {}


class Broken(AssertionError):
    """What a check found."""


@dataclass(frozen=True)
class Contract:
    """A check, whose docstring says what we rely on.

    Attributes:
        check: A function of a `Stock`.
        file: The file in ``lightning_draco/`` that relies on it.
        patches: Each ``"owner.attribute"`` that the file replaces. The shared runs spy on them.
        unspied: More that it replaces, which a spy can't stand in for, or which only a job with replicas does.
        spies: More for the shared runs to spy on.
        lookups: The paths that the file gives to ``lookup``.
        reads: The private names that the file reads or calls.
        package: Whose promise it is, if not Lightning's.
        applies: False where the package refuses the feature for the installed versions.
    """

    check: Callable
    file: str
    patches: tuple = ()
    unspied: tuple = ()
    spies: tuple = ()
    lookups: tuple = ()
    reads: tuple = ()
    package: str | None = None
    applies: bool = True

    def verdict(self, stock):
        """``None`` if the contract holds, or else the message."""
        try:
            for path in self.lookups:
                stock.find(path)
            self.check(stock)
        except Broken as error:
            found = str(error)
        except (Exception, SystemExit) as error:
            found = f"{type(error).__name__}: {error}\n{traceback.format_exc(limit=-3)}"
        else:
            return None
        package = self.package or stock.name
        return (
            f"lightning_draco/{self.file} relies on this: {' '.join(self.check.__doc__.split())}\n"
            f"It doesn't hold in {package} {import_module(package).__version__}: {found}"
        )


def contract(file, **covered):
    """Register the decorated function as a `Contract`."""

    def register(check):
        name = f"{check.__module__.rpartition('.')[2]}.{check.__name__}"
        assert name not in CONTRACTS
        CONTRACTS[name] = Contract(check, file, **covered)
        return check

    return register


def verdicts(namespace, names=None):
    """Check the contracts with these names, or all. Call it inside a rank."""
    stock = Stock(namespace, {spy for each in CONTRACTS.values() for spy in (*each.patches, *each.spies)})
    return {name: CONTRACTS[name].verdict(stock) for name in names or CONTRACTS}


def same(what, found, expected):
    if found != expected:
        raise Broken(f"{what} is {found!r}, not {expected!r}.")


def called(run, name, *parameters):
    """Check that a spied function has these parameters, and got them all by position. Returns its calls."""
    if name not in run.signatures:
        raise Broken(f"`{name}` is gone.")
    same(f"the signature of `{name}`", tuple(run.signatures[name].parameters), parameters)
    if not run.calls[name]:
        raise Broken(f"`{name}` is never called.")
    for call in run.calls[name]:
        same(f"(positional, keywords) in a call of `{name}`", (len(call.args), [*call.kwargs]), (len(parameters), []))
    return run.calls[name]


def in_order(run, expected):
    """Check that the run's events, leaving out those that ``expected`` never names, are exactly these."""
    found = [event for event in run.events if event in expected]
    if found != expected:
        raise Broken(f"the order of calls has changed (`/` marks a return).\nExpected: {expected}\nFound:    {found}")
