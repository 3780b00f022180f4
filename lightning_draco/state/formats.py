"""Our entry in a checkpoint, and the check of any stored format's version."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from lightning_draco.errors import DracoError
from lightning_draco.state.slices import Path
from lightning_draco.state.voted import further_voted, is_voted

if TYPE_CHECKING:
    from lightning_draco.state.sharing import Sharing

# Only a sharded checkpoint has version 2, since an earlier release would miss its tensors.
FORMAT_VERSION, SHARDED_VERSION = 1, 2
_WRAPPER_KEY = "RedundantDataModule"


def stamp(
    checkpoint: dict[str, Any], seed: int | None, datamodule: object, steering: Sequence[str], sharing: "Sharing | None"
) -> None:
    """Add our entry, and file a wrapped data module's state under its own name, where DDP looks for it.

    ``steering`` holds the state keys of the callbacks whose state steers training.
    """
    if _WRAPPER_KEY in checkpoint and hasattr(datamodule, "datamodule"):
        checkpoint[type(datamodule.datamodule).__qualname__] = checkpoint[_WRAPPER_KEY]
    listed = further_voted(checkpoint, steering, sharing)
    checkpoint["draco"] = {"version": FORMAT_VERSION, "seed": seed} | ({"voted": listed} if listed else {})


def list_slices(checkpoint: dict[str, Any], dims: Mapping[Path, int | None], index: dict[str, Any] | None) -> None:
    """Add to our entry how the script's own ``DTensor``s were cut, and the ``index`` of a sharded checkpoint."""
    entry = checkpoint["draco"]
    if dims:
        entry["slices"] = [[list(path), dim] for path, dim in dims.items()]
        # Any rank of the writer's lane has had a hand in these, so none goes on the writer's word.
        if unvoted := [list(path) for path in dims if not is_voted(path, entry.get("voted", {}))]:
            entry.setdefault("voted", {}).setdefault("tensors", []).extend(unvoted)
    if index is not None:
        entry |= {"version": SHARDED_VERSION, "pieces": index}


def read_stamp(checkpoint: dict[str, Any], datamodule: object) -> int | None:
    """Return the seed of the run that wrote the checkpoint, if it was ours."""
    entry = checkpoint.get("draco", {"version": FORMAT_VERSION, "seed": None})
    check_version(entry, SHARDED_VERSION, "The checkpoint")
    if type(datamodule).__qualname__ == _WRAPPER_KEY and hasattr(datamodule, "datamodule"):
        with suppress(KeyError):
            checkpoint[_WRAPPER_KEY] = checkpoint[type(datamodule.datamodule).__qualname__]
    return entry["seed"]


def check_version(entry: object, newest: int, what: str) -> None:
    """Refuse stored state from a later release."""
    version = entry.get("version") if isinstance(entry, dict) else None
    if not isinstance(version, int) or version > newest:
        raise DracoError(
            f"{what} has format version {version!r}, but this lightning-draco reads up to version {newest}. Upgrade"
            " lightning-draco."
        )
