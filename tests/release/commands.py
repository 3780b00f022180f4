"""Runs the installed commands by their entry points, which spares each call the import of torch."""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import entry_points
from unittest.mock import patch


def command(name, *arguments):
    """Run a console script in this process. Returns its exit status and all that it printed."""
    main, output = entry_points(group="console_scripts")[name].load(), io.StringIO()
    with patch.object(sys, "argv", [name, *map(str, arguments)]), redirect_stdout(output), redirect_stderr(output):
        try:
            status = main()
        except SystemExit as stop:
            status = stop.code
    return status or 0, output.getvalue()
