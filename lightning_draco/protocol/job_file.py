"""How a process that is started again finds its job: a file that each rank leaves, or two variables."""

import json
import os
import re
import socket
import stat
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from lightning_draco.protocol.layout import Layout
from lightning_draco.transport.address import is_endpoint

_VERSION = 1
_SHORTEST_SECRET = 16
_LAST_PORT = 65535
_HOST = re.compile(r"[\w.-]+|[\w:.%]+|\[[\w:.%]+\]")


class Trail(NamedTuple):
    """Where a job may be running: its secret, and the doors of each fault domain."""

    secret: bytes
    doors: list[list[str]]


class JobFile:
    """The file is readable by its user alone, since it holds the secret unless ``DRACO_SECRET`` does.

    Args:
        folder: Where the file lies, or ``None`` if no process of this job can be started again.
        identity: Tells the job from any other that runs at the same time.
        main_port: ``MASTER_PORT``.
        node: This process's node.
        local_rank: Its number there.

    Attributes:
        door_port: Where ``DRACO_PEERS`` says that this rank listens, if that is set.
        given_secret: What follows from ``DRACO_SECRET``, if that is set.
    """

    def __init__(
        self, folder: str | None, identity: Sequence[object], main_port: int, node: int, local_rank: int
    ) -> None:
        name = blake3(repr(tuple(identity)).encode()).hexdigest(8)
        self.given_secret = _read_secret(os.environ, name)
        self._peers = [] if folder is None else _read_peers(os.environ, main_port + 1)
        self._path = None if folder is None or "://" in folder else Path(folder, f".draco-job-{name}.json").absolute()
        self.door_port = self._peers[min(node, len(self._peers) - 1)][1] + local_rank if self._peers else None

    @property
    def fingerprint(self) -> str:
        """Tells whether two ranks were given the same secret, and nothing else."""
        secret = self.given_secret
        return "unset" if secret is None else blake3(secret, derive_key_context="lightning-draco print").hexdigest(4)

    def trails(self, rank: int, ranks_a_node: int, *, counts_hosts: bool) -> list[Trail]:
        """Where to look, in order."""
        secret, doors = self._read(rank) or (None, [])
        # With no secret at all, the doors still show that a job is running, and so that a new one mustn't start.
        secret = self.given_secret or secret or os.urandom(32)
        # Two names of one host mustn't give it two votes.
        addresses = dict.fromkeys((address, port) for host, port in self._peers if (address := _resolve(host)))
        hosts = [[f"tcp://{address}:{port + local}" for local in range(ranks_a_node)] for address, port in addresses]
        named = hosts if counts_hosts else [[door] for host in hosts for door in host]
        return [Trail(secret, each) for each in (doors, named) if each]

    def write(self, secret: bytes, layout: Layout, doors: Sequence[str]) -> None:
        """Leave the file, or bring it up to date."""
        if self._path is None:
            return
        groups = [{"voters": group.voters, "spares": group.spares} for group in layout.groups]
        kept = None if self.given_secret else secret.hex()
        content = json.dumps({"version": _VERSION, "secret": kept, "groups": groups, "doors": list(doors)})
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            descriptor, draft = tempfile.mkstemp(prefix=".draco-draft-", dir=self._path.parent)
            try:
                with open(descriptor, "w") as file:
                    file.write(content)
                os.replace(draft, self._path)
            finally:
                Path(draft).unlink(missing_ok=True)
        except OSError as error:
            warnings.warn(
                f"DRACO could not write {self._path}: {error}. A lost rank that is started again will find the job only"
                " by `DRACO_PEERS` and `DRACO_SECRET`.",
                stacklevel=2,
            )
            self._path = None

    def remove(self) -> None:
        """The job is over."""
        if self._path is not None:
            with suppress(OSError):
                self._path.unlink()

    def _read(self, rank: int) -> tuple[bytes | None, list[list[str]]] | None:
        """Another user's file could lead to another user's job. One that can't be read is taken for none."""
        with suppress(OSError, ValueError, TypeError, LookupError, StopIteration, RecursionError):
            if self._path is None or not stat.S_ISREG((status := self._path.stat()).st_mode):
                return None
            if status.st_uid != os.getuid() or status.st_mode & stat.S_IWOTH:
                warnings.warn(f"DRACO ignores {self._path}, since another user could have written it.", stacklevel=2)
                return None
            content = json.loads(self._path.read_bytes())
            voters = next(group["voters"] for group in content["groups"] if rank in group["voters"] + group["spares"])
            doors = dict.fromkeys(content["doors"][voter] for voter in voters if voter != rank)
            if content["version"] == _VERSION and all(map(is_endpoint, doors)):
                return content["secret"] and bytes.fromhex(content["secret"]), [[door] for door in doors]
        return None


def _read_secret(environment: Mapping[str, str], job: str) -> bytes | None:
    if not (text := environment.get("DRACO_SECRET", "")):
        return None
    if len(text) < _SHORTEST_SECRET:
        raise ValueError(
            f"`DRACO_SECRET` has {len(text)} characters, and needs at least {_SHORTEST_SECRET}. Make one with"
            " `openssl rand -hex 32`."
        )
    return blake3(os.fsencode(job + text), derive_key_context="lightning-draco secret").digest()


def _read_peers(environment: Mapping[str, str], default_port: int) -> list[tuple[str, int]]:
    peers = []
    for entry in environment.get("DRACO_PEERS", "").replace(",", " ").split():
        has_port = ":" in entry.rpartition("]")[2] and (entry.startswith("[") or entry.count(":") == 1)
        host, _, port = entry.rpartition(":") if has_port else (entry, "", str(default_port))
        if not (_HOST.fullmatch(host) and port.isascii() and port.isdigit() and 0 < int(port) <= _LAST_PORT):
            raise ValueError(
                f"`DRACO_PEERS` has the entry {entry!r}. List the nodes in their order, each as `host` or `host:port`,"
                " with commas between them. `scontrol show hostnames` spells out SLURM's ranges."
            )
        peers.append((host.strip("[]"), int(port)))
    return peers


def _resolve(host: str) -> str | None:
    """A dead host's name may be gone too."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return None
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    return f"[{address[0]}]" if family == socket.AF_INET6 else str(address[0])
