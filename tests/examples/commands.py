"""Run a command as a user would: in processes of its own, here under a timeout."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
EXAMPLES = CHECKOUT / "examples"


def run(*command: object, cwd: Path, timeout: float = 900, fails: bool = False, **environment: str) -> str:
    """Return all that the command printed, having checked its exit status. No rank outlives the call."""
    process = subprocess.Popen(
        [str(part) for part in command],
        cwd=cwd,
        env={**os.environ, "OMP_NUM_THREADS": "1", **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    with process:
        try:
            output, _ = process.communicate(timeout=timeout)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert bool(process.returncode) == fails, output[-5000:]
    return output


def python(*arguments: object, cwd: Path, timeout: float = 900, fails: bool = False, **environment: str) -> str:
    """Run this interpreter with the checkout on its path."""
    return run(
        sys.executable, *arguments, cwd=cwd, timeout=timeout, fails=fails, PYTHONPATH=str(CHECKOUT), **environment
    )


def printed(label: str, output: str) -> str:
    """Return the word that follows a label in the output, without a per cent sign."""
    match = re.search(rf"{re.escape(label)}:? +([^\s%]+)", output)
    assert match, f"{label!r} is not in: {output[-3000:]}"
    return match[1]


def data_folder(*data_sets: str) -> Path:
    """Return the folder that holds the data sets, or skip the test."""
    folder = os.environ.get("DRACO_TEST_DATA")
    if not folder or not all((Path(folder) / name).is_dir() for name in data_sets):
        pytest.skip(f"set DRACO_TEST_DATA to a folder that holds {', '.join(data_sets)}")
    return Path(folder).resolve()
