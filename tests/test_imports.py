"""Imports run downwards only, and the lower parts know neither Lightning nor `torch.distributed`."""

import ast
import json
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = "lightning_draco"
ROOT = Path(__file__).parents[1] / PACKAGE

# A part may import itself and those after it.
ORDER = (
    "__init__", "cli", "callbacks", "strategy", "runtime", "membership", "topologies", "connection", "step", "views",
    "state", "data", "reducers", "compat", "report", "protocol", "transport", "digest", "holdings", "settings",
    "coding", "timing", "errors", "_version",
)  # fmt: skip
PURE = ("protocol", "transport", "digest", "coding")
LIGHTNING = ("pytorch_lightning", "lightning", "lightning_fabric", "torchmetrics")
EC2 = f"{PACKAGE}.cli.ec2"


def within(name, *packages):
    return any(name == package or name.startswith(f"{package}.") for package in packages)


def part_of(module):
    return module.split(".")[1] if "." in module else "__init__"


def module_of(path):
    return ".".join([PACKAGE, *Path(path).with_suffix("").parts]).removesuffix(".__init__")


def names_in(path, source):
    """Yield the line and the full name of all that a file imports anywhere, or reaches through an imported module."""
    nodes, aliases = list(ast.walk(ast.parse(source))), {}
    package = ".".join([PACKAGE, *Path(path).parent.parts])
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                aliases[alias.asname or top] = alias.name if alias.asname else top
                yield node.lineno, alias.name
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((node.lineno, f"{base}.{alias.name}") for alias in node.names)
    for node in nodes:
        match node:
            case ast.Attribute(ast.Name(name), attribute) if aliases.get(name) == "torch":
                yield node.lineno, f"torch.{attribute}"
            case ast.Call(ast.Name("getattr"), [ast.Name(name), ast.Constant(attribute), *_]) if name in aliases:
                yield node.lineno, f"{aliases[name]}.{attribute}"
            case ast.Call(function, [ast.Constant(str(name)), *_]):
                if ast.unparse(function).endswith(("import_module", "__import__")):
                    yield node.lineno, resolve_name(name, package)


class Imports:
    """What each module of a package imports. ``sources`` has each file's text, by its path in the package."""

    def __init__(self, sources):
        self.paths = {module_of(path): path for path in sources}
        self.names = {module_of(path): sorted(set(names_in(path, text))) for path, text in sources.items()}

    def ours(self, module):
        """Yield the line and the module of each import from the package."""
        for line, name in self.names[module]:
            if within(name, PACKAGE):
                while name not in self.paths and "." in name:
                    name = name.rpartition(".")[0]
                yield line, name

    def unlisted(self):
        return sorted({part_of(module) for module in self.paths} - set(ORDER))

    def upward(self):
        level = {part: index for index, part in enumerate(ORDER)}
        return [
            f"{path}:{line} imports {target}"
            for module, path in self.paths.items()
            for line, target in self.ours(module)
            if level.get(part_of(target), len(ORDER)) < level.get(part_of(module), 0)
        ]

    def out_of_ec2(self):
        return [
            f"{path}:{line} imports {target}"
            for module, path in self.paths.items()
            if within(module, EC2)
            for line, target in self.ours(module)
            if not within(target, EC2, f"{PACKAGE}.errors", f"{PACKAGE}._version")
        ]

    def impure(self):
        """Each use of Lightning or `torch.distributed` that a pure part reaches, with a shortest way there."""
        queue = [module for module in self.paths if part_of(module) in PURE]
        ways, found = {module: self.paths[module] for module in queue}, []
        for module in queue:
            found += [
                f"{ways[module]}:{line} uses {name}"
                for line, name in self.names[module]
                if within(name, *LIGHTNING, "torch.distributed")
            ]
            # A module brings in its packages too. The top one is left out: it imports everything.
            parent = module.rpartition(".")[0]
            for target in [target for _, target in self.ours(module)] + [parent] * ("." in parent):
                if target in self.paths and target not in ways:
                    ways[target] = f"{ways[module]} -> {self.paths[target]}"
                    queue.append(target)
        return found


@pytest.fixture(scope="module")
def package():
    return Imports({path.relative_to(ROOT).as_posix(): path.read_text() for path in sorted(ROOT.rglob("*.py"))})


def test_the_order_lists_exactly_the_parts(package):
    assert package.unlisted() == [], "Give each new part its place in `ORDER`."
    assert set(ORDER) == {part_of(module) for module in package.paths}


def test_imports_run_downwards(package):
    assert package.upward() == []


def test_ec2_shares_nothing_with_training(package):
    assert EC2 in package.paths
    assert package.out_of_ec2() == []


def test_the_pure_parts_reach_neither_lightning_nor_torch_distributed(package):
    assert package.impure() == []


IMPORT_WITHOUT_LIGHTNING = """
import importlib, json, sys, types

package, root, blocked, modules = json.loads(sys.argv[1])
sys.modules.update(dict.fromkeys(blocked))  # an import of a name that maps to None fails
sys.modules[package] = types.ModuleType(package)  # the real `__init__` imports the strategy
sys.modules[package].__path__ = [root]
failures = {}
for module in modules:
    try:
        importlib.import_module(module)
    except ImportError as error:
        failures[module] = error.name or str(error)
print(json.dumps(failures))
"""


def test_the_pure_parts_load_without_lightning(package):
    # `compat` needs Lightning, so its failure shows that the block works.
    control = f"{PACKAGE}.compat.namespaces"
    modules = [module for module in package.paths if part_of(module) in PURE]
    arguments = json.dumps([PACKAGE, str(ROOT), LIGHTNING, [*modules, control]])
    result = subprocess.run([sys.executable, "-c", IMPORT_WITHOUT_LIGHTNING, arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == {control: "pytorch_lightning"}


def made_up(sources):
    empty = ("__init__.py", "strategy.py", "errors.py", "_version.py", "step/__init__.py", "cli/verify.py")
    return Imports(dict.fromkeys(empty, "") | sources)


@pytest.mark.parametrize(
    ("source", "finding"),
    [
        ("import lightning_draco.strategy as top", "1 imports lightning_draco.strategy"),
        ("from lightning_draco.strategy import DracoStrategy", "1 imports lightning_draco.strategy"),
        ("from lightning_draco import strategy", "1 imports lightning_draco.strategy"),
        ("from lightning_draco import DracoError", "1 imports lightning_draco"),
        ("from ..strategy import DracoStrategy", "1 imports lightning_draco.strategy"),
        ("def late():\n    from .. import step", "2 imports lightning_draco.step"),
        ("if TYPE_CHECKING:\n    import lightning_draco.step", "2 imports lightning_draco.step"),
        ("importlib.import_module('lightning_draco.step')", "1 imports lightning_draco.step"),
    ],
)
def test_an_upward_import_is_found(source, finding):
    assert made_up({"data/loader.py": source}).upward() == [f"data/loader.py:{finding}"]


def test_downward_and_sideways_imports_pass():
    source = "from lightning_draco import errors\nfrom . import samplers"
    assert made_up({"data/loader.py": source, "data/samplers.py": ""}).upward() == []


def test_a_new_part_is_found():
    assert made_up({"extras/thing.py": "", "helpers.py": ""}).unlisted() == ["extras", "helpers"]


@pytest.mark.parametrize("target", ["lightning_draco", "lightning_draco.cli.verify", "lightning_draco.step"])
def test_an_import_out_of_ec2_is_found(target):
    source = f"import {target}\nfrom lightning_draco import errors, _version\nfrom . import plan"
    imports = made_up({"cli/ec2/aws.py": source, "cli/ec2/plan.py": ""})
    assert imports.out_of_ec2() == [f"cli/ec2/aws.py:1 imports {target}"]


@pytest.mark.parametrize("part", PURE)
@pytest.mark.parametrize(
    ("source", "name"),
    [
        *((f"import {name}", name) for name in LIGHTNING),
        ("from lightning.pytorch import Trainer", "lightning.pytorch.Trainer"),
        ("import torch.distributed as dist", "torch.distributed"),
        ("from torch import distributed", "torch.distributed"),
        ("import torch.nn; torch.distributed.barrier()", "torch.distributed"),
        ("import torch as t; t.distributed.barrier()", "torch.distributed"),
        ("import torch; getattr(torch, 'distributed')", "torch.distributed"),
    ],
)
def test_an_impure_use_is_found(part, source, name):
    assert made_up({f"{part}/a.py": source}).impure() == [f"{part}/a.py:1 uses {name}"]


def test_an_impure_use_is_found_through_other_modules():
    sources = {
        "digest/a.py": "from lightning_draco.settings import Settings",
        "settings.py": "from lightning_draco.timing.clock import now",
        "timing/clock.py": "",
        "timing/__init__.py": "import torchmetrics",
    }
    way = "digest/a.py -> settings.py -> timing/clock.py -> timing/__init__.py"
    assert made_up(sources).impure() == [f"{way}:1 uses torchmetrics"]


def test_prose_and_similar_names_pass():
    source = '"""No torch.distributed here."""\nimport lightning_utilities, torch.distributions  # nor lightning'
    assert made_up({"coding/a.py": source, "strategy.py": "import lightning"}).impure() == []
