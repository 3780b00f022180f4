"""Names from an events file, which a faulty rank may have chosen."""

import json
import re

# Slurm reads commas, spaces and brackets as a list of nodes, and a name with a slash as a file that holds one.
_PLAIN = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}")


def is_plain(name: str) -> bool:
    """Whether both a shell and Slurm take ``name`` for one host and nothing else."""
    # Some of Slurm's commands take "ALL" for every node.
    return _PLAIN.fullmatch(name) is not None and name.upper() != "ALL"


def shown(name: str) -> str:
    """``name`` if it is plain, and else quoted and escaped, so that it can't pass for other names or steer a screen."""
    return name if is_plain(name) else json.dumps(name)
