"""The quick start, from the checkout and from an installed package."""

import re
import shutil
import site
import sys
from pathlib import Path

import pytest

from tests.examples.commands import CHECKOUT, EXAMPLES, printed, python, run

STEPS = 8 * 45  # Epochs, and batches of 32 in 1,438 images.


def check_report(output: str) -> None:
    report = output[output.index("Test accuracy") :]
    print(report)
    assert float(printed("clean", report)) > 93
    assert float(printed("attacked, no defence", report)) < 30
    for name in ("attacked, DRACO", "rank killed, DRACO"):
        assert printed(name, report) == printed("clean", report)
        assert printed(name, report.partition("identical to the clean run's")[2]) == "True"
    assert re.search(r"At step 100, rank 0 \(.*\) was lost", output)
    lies = dict(re.findall(r"rank (\d) in (\d+) steps", report))
    assert set(lies) == {"0", "1", "2"}
    assert sum(map(int, lies.values())) == STEPS


@pytest.mark.extra
def test_only_the_undefended_run_is_harmed(tmp_path):
    check_report(python(EXAMPLES / "quickstart.py", cwd=tmp_path, timeout=240))
    assert not list(tmp_path.iterdir())


def copy_sources(folder: Path) -> Path:
    """Copy what a build needs, since building writes beside the sources."""
    shutil.copytree(CHECKOUT / "lightning_draco", folder / "lightning_draco")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, folder)
    return folder


def wheel(folder: Path) -> str:
    run(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", copy_sources(folder / "source"), cwd=folder)
    (built,) = (folder / "dist").glob("*.whl")
    return built.as_uri()


def git_url(folder: Path) -> str:
    source = copy_sources(folder / "source")
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    run("git", "-c", "user.name=Test", "-c", "user.email=test@example.com", "commit", "-m", "Add all", cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize(
    "package_url", [pytest.param(wheel, marks=pytest.mark.slow), pytest.param(git_url, marks=pytest.mark.extra)]
)
def test_it_runs_outside_the_checkout_in_a_new_environment(tmp_path, package_url):
    environment, work = tmp_path / "environment", tmp_path / "work"
    run(sys.executable, "-m", "venv", environment, cwd=tmp_path)
    interpreter = environment / "bin" / "python"
    run(interpreter, "-m", "pip", "install", "--no-deps", package_url(tmp_path), cwd=tmp_path, PYTHONPATH="")
    # Borrowing the dependencies saves a download of torch. Their folder comes last, and its own .pth files, which
    # may point at the checkout, aren't read.
    (packages,) = environment.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    work.mkdir()
    shutil.copy(EXAMPLES / "quickstart.py", work)

    where = "import importlib.util; print(importlib.util.find_spec('lightning_draco').origin)"
    assert Path(run(interpreter, "-c", where, cwd=work, PYTHONPATH="").strip()).is_relative_to(packages)
    check_report(run(interpreter, "quickstart.py", cwd=work, timeout=240, PYTHONPATH=""))
