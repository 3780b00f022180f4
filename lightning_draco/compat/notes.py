"""Adds to the text of an error that isn't ours."""

import sys
import warnings


def add_note(error: BaseException, note: str) -> None:
    """Show ``note`` below the error's message. Python 3.10 has no notes, so there it is a warning."""
    if sys.version_info >= (3, 11):
        error.add_note(note)
    else:
        warnings.warn(note, stacklevel=2)
