"""The ``draco-verify`` command."""

import argparse
import sys
from collections.abc import Sequence

from lightning_draco.errors import DracoError
from lightning_draco.state.verification import CannotCheck, verify


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``draco-verify``, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="draco-verify", description="Check that checkpoints hold the state that the ranks voted for."
    )
    parser.add_argument("checkpoints", nargs="+", metavar="CHECKPOINT", help="a path or an fsspec URL")
    parser.add_argument("--digest", help="check against this digest from a rank's log, and not against the receipts")
    options = parser.parse_args(arguments)
    status = 0
    for path in options.checkpoints:
        try:
            print(f"{path}: OK, {verify(path, options.digest)}")
        except Exception as error:  # each file system has its own
            is_bad = isinstance(error, DracoError) and not isinstance(error, CannotCheck)
            verdict = "FAILED" if is_bad else "can't check"
            print(f"{path}: {verdict}. {error}", file=sys.stderr)
            status = 1
    return status
