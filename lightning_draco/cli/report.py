"""The ``draco-report`` command."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial

from lightning_draco.errors import DracoError
from lightning_draco.protocol.keys import printable
from lightning_draco.report.entries import Entry, hosts_to_drain, read_entries
from lightning_draco.report.names import is_plain, shown
from lightning_draco.report.picture import save_picture
from lightning_draco.report.text import describe


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``draco-report``, and return its exit status: 1 if it left out a file, the picture or a host."""
    options = _parser().parse_args(arguments)
    paths = list(dict.fromkeys(options.events))
    entries: list[Entry] = []
    unread = 0
    for path in paths:
        try:
            entries += read_entries(path, partial(_tell, path))
        except DracoError as error:
            _tell(path, str(error))
            unread += 1
    if unread == len(paths):
        return 1
    is_whole = unread == 0
    if options.exclude:
        is_whole &= _print_list(hosts_to_drain(entries))
    else:
        print(describe(entries))
    if options.picture is not None:
        try:
            save_picture(entries, options.picture)
        except DracoError as error:
            _tell(options.picture, str(error))
            is_whole = False
    return 0 if is_whole else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="draco-report", description="Total the faults that `FaultMonitor` recorded, and name the hosts to drain."
    )
    parser.add_argument("events", nargs="+", metavar="EVENTS", help="a path or an fsspec URL of a draco-faults.jsonl")
    parser.add_argument(
        "--exclude",
        action="store_true",
        help="print only the hosts to drain, with commas between them, for `sbatch --exclude=$(...)`",
    )
    parser.add_argument("--picture", metavar="FILE", help="also draw the faults by rank and step: .png, .svg or .pdf")
    return parser


def _print_list(hosts: Sequence[str]) -> bool:
    """Print the hosts whose names are safe to pass on, and return whether all are."""
    for host in hosts:
        if not is_plain(host):
            _tell(
                shown(host),
                "This host should be drained, but is left out of the list, as a shell or Slurm could take its name "
                "for something else. Find the machine by its rank in the full report, and exclude it yourself.",
            )
    if plain := list(filter(is_plain, hosts)):
        print(",".join(plain))
    return len(plain) == len(hosts)


def _tell(subject: str, message: str) -> None:
    print(printable(f"{subject}: {message}"), file=sys.stderr)
