"""What lets one strategy class serve both namespaces."""

import inspect
from contextlib import suppress
from datetime import timedelta

from tests.compat.machinery import contract, same


class _HandedOver(Exception):
    pass


@contract("compat/binding.py")
def handing_over(stock):
    """A Trainer takes an instance of a class registered with `DDPStrategy`. Until it sets `accelerator`, it reads only
    `_accelerator`, `_precision_plugin`, `_checkpoint_io`, `parallel_devices` and `cluster_environment`."""
    read, written = set(), {}

    class Probe:
        def __getattr__(self, name):
            read.add(name)

        def __setattr__(self, name, value):
            written[name] = isinstance(value, stock.pl.accelerators.Accelerator)
            raise _HandedOver

    stock.pl.strategies.DDPStrategy.register(Probe)
    with suppress(_HandedOver):
        stock.trainer(strategy=Probe())
    same("the first thing set, and whether it is an accelerator", written, {"accelerator": True})
    known = ["_accelerator", "_checkpoint_io", "_precision_plugin", "cluster_environment", "parallel_devices"]
    same("what it read", sorted(read), known)


@contract("compat/binding.py")
def accelerators(stock):
    """`Strategy.accelerator` is `_accelerator`, `parallel_devices` is a property, and MPS has an `MPSAccelerator`."""
    strategy = stock.pl.strategies.DDPStrategy()
    strategy._accelerator = accelerator = stock.pl.accelerators.CPUAccelerator()
    same("`accelerator`", strategy.accelerator, accelerator)
    same("the kind of `parallel_devices`", type(type(strategy).parallel_devices), property)
    same(
        "the class for 'mps'",
        stock.pl.accelerators.AcceleratorRegistry["mps"]["accelerator"].__name__,
        "MPSAccelerator",
    )


@contract("compat/namespaces.py", lookups=("strategies:DDPStrategy",))
def late_base(stock):
    """An object can become a `DDPStrategy` by `__class__` and `__init__`, which names all of our arguments and doesn't
    go through the `accelerator` setter. `__getstate__` and `__setstate__` carry it over."""
    base = stock.find("strategies:DDPStrategy")
    options = {"parallel_devices": None, "cluster_environment": None, "process_group_backend": "gloo"}
    options |= {"start_method": "fork", "timeout": timedelta(seconds=7)}
    same("the arguments that it lacks", options.keys() - inspect.signature(base).parameters, set())
    public = type("Public", (), {"accelerator": property()})
    strategy = public()
    strategy.__class__ = type("Bound", (public, base), {})
    base.__init__(strategy, **options)
    twin = object.__new__(type(strategy))
    twin.__setstate__(strategy.__getstate__())
    same("the copy's backend", twin.process_group_backend, "gloo")


@contract("compat/namespaces.py")
def registry(stock):
    """`StrategyRegistry.register(name, cls, override=True, **arguments)` lets a Trainer build it from its name."""
    strategies = stock.pl.strategies
    for backend in ("first", "second"):
        arguments = {"description": "", "process_group_backend": backend}
        strategies.StrategyRegistry.register("probe", strategies.DDPStrategy, override=True, **arguments)
    same("the argument that it got", stock.trainer(strategy="probe").strategy.process_group_backend, "second")
