"""The archive that the instances download: the user's code, this very package, and what pip must install."""

import io
import os
import re
import tarfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from lightning_draco.cli.ec2.job import Job
from lightning_draco.errors import DracoError

MAX_BYTES = 256 * 2**20
_PACKAGE = Path(__file__).resolve().parents[2]
_LEFT_OUT = {"__pycache__", "lightning_logs"}


def build_bundle(job: Job) -> bytes:
    """Return a ``.tar.gz`` of ``source/``, ``packages/lightning_draco/`` and ``requirements.txt``."""
    members = {f"source/{path.relative_to(job.source).as_posix()}": path for path in _files(job.source)}
    members[f"source/{job.script_in_source}"] = job.script
    sizes = {path: path.stat().st_size for path in members.values()}
    if sum(sizes.values()) > MAX_BYTES:
        raise ValueError(
            f"{job.source} holds more than {MAX_BYTES // 2**20} MiB; its largest file is "
            f"{max(sizes, key=sizes.__getitem__)}. Pass a --source with the code alone, and read data from S3."
        )
    # No package index has this package, and every node must run the version that the user tried at home.
    members |= {f"packages/{path.relative_to(_PACKAGE.parent).as_posix()}": path for path in _files(_PACKAGE)}

    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz", dereference=True) as tar:
        for name, path in sorted(members.items()):
            tar.add(path, name)
        if job.python is None:
            text = "".join(f"{line}\n" for line in _requirements(job)).encode()
            entry = tarfile.TarInfo("requirements.txt")
            entry.size = len(text)
            tar.addfile(entry, io.BytesIO(text))
    return archive.getvalue()


def _files(root: Path) -> Iterator[Path]:
    """Yield the files to ship. Hidden ones stay at home, since that is where secrets and histories are kept."""
    for folder, folders, names in os.walk(root):
        folders[:] = [
            name
            for name in folders
            if not (name.startswith(".") or name in _LEFT_OUT or Path(folder, name, "pyvenv.cfg").exists())
        ]
        yield from (Path(folder, name) for name in names if not name.startswith(".") and Path(folder, name).is_file())


def _requirements(job: Job) -> list[str]:
    try:
        own = [line for line in metadata.requires("lightning-draco") or [] if "extra ==" not in line]
    except metadata.PackageNotFoundError as error:
        raise DracoError(
            "lightning-draco is not installed, so its dependencies are unknown. Run `pip install .` in its folder."
        ) from error
    path = job.requirements or job.source / "requirements.txt"
    users = path.read_text().splitlines() if path.is_file() else []
    # Asking an index for this package's name would fail, or fetch a stranger's code.
    itself = re.compile(r"\s*lightning[-_.]draco(?![\w.-])", re.IGNORECASE)
    return [*own, "s3fs", *(line for line in users if not itself.match(line))]
