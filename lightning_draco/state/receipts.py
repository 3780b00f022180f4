"""What each rank recorded about a checkpoint, and the ``draco-verify`` command that checks the file against it."""

import argparse
import json
import os
import posixpath
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import fsspec
import torch

from lightning_draco.errors import DracoError
from lightning_draco.exchange import codec

RECEIPT_VERSION = 1

_VOTED_KEYS = ("epoch", "global_step", "state_dict", "optimizer_states", "lr_schedulers", "loops", "draco")
_OWN_KEYS = ("callbacks", "hyper_parameters", "datamodule_hyper_parameters")


def voted_part(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The entries that steer training on a resume. The rest (paths, clocks, hyperparameters) is rank 0's.

    Receipts hold the digest of this, so a change here needs a new receipt version.
    """
    listed = checkpoint.get("draco", {}).get("voted", {})
    keys, states = (*_VOTED_KEYS, *listed.get("entries", ())), listed.get("callbacks", ())
    part = {key: value for key, value in checkpoint.items() if key in keys or str(key).endswith("Precision")}
    callbacks = checkpoint.get("callbacks", {}).items()
    return part | {"callbacks": {key: state for key, state in callbacks if key in states}}


def further_voted(checkpoint: dict[str, Any], state_keys: Sequence[str]) -> dict[str, list[str]]:
    """Name what else to vote on: the callbacks with ``state_keys``, and whatever holds weights, such as an average."""
    entries = {key: value for key, value in checkpoint.items() if key not in (*_VOTED_KEYS, *_OWN_KEYS)}
    callbacks = checkpoint.get("callbacks", {}).items()
    listed = {
        "entries": [key for key, value in entries.items() if _holds_weights(value)],
        "callbacks": [key for key, state in callbacks if key in state_keys or _holds_weights(state)],
    }
    return {name: keys for name, keys in listed.items() if keys}


def _holds_weights(value: Any, depth: int = 0) -> bool:
    if isinstance(value, dict | list | tuple) and depth < codec.MAX_DEPTH:
        return any(_holds_weights(item, depth + 1) for item in (value.values() if isinstance(value, dict) else value))
    return isinstance(value, torch.Tensor) and value.is_floating_point() and value.numel() > 1


def digest_of(checkpoint: dict[str, Any]) -> str:
    """The digest that a receipt for ``checkpoint`` holds."""
    return codec.encode(voted_part(checkpoint), []).claim.digest.hex()


def _folder(checkpoint_path: str) -> tuple[Any, str]:
    # A folder of their own: Lightning takes any file with "hpc_ckpt_" in its name for a checkpoint.
    filesystem, path = fsspec.url_to_fs(checkpoint_path)
    return filesystem, posixpath.join(posixpath.dirname(path), "draco-receipts", f"{posixpath.basename(path)}.d")


def write_receipt(checkpoint_path: str, *, rank: int, host: str, digest: bytes, quorum: int) -> None:
    """Record the digest that this rank agreed to."""
    filesystem, folder = _folder(checkpoint_path)
    filesystem.makedirs(folder, exist_ok=True)
    receipt = {"version": RECEIPT_VERSION, "rank": rank, "host": host, "digest": digest.hex(), "quorum": quorum}
    filesystem.pipe_file(f"{folder}/rank-{rank}.json", json.dumps(receipt).encode())


def remove_receipts(checkpoint_path: str) -> None:
    """Remove a checkpoint's receipts, if it has any."""
    filesystem, folder = _folder(checkpoint_path)
    # Another node may be at it too, and a receipt that stays behind can only fail a check.
    with suppress(OSError):
        if filesystem.exists(folder):
            filesystem.rm(folder, recursive=True)


def _target(checkpoint_path: str) -> str:
    """The file that a link such as that of ``ModelCheckpoint(save_last="link")`` stands for."""
    return os.path.realpath(checkpoint_path) if os.path.islink(checkpoint_path) else checkpoint_path


def recorded_digests(checkpoint_path: str) -> list[str]:
    """The digest in each receipt that can be read."""
    return [receipt["digest"] for receipt in _read_receipts(_target(checkpoint_path))]


def _read_receipts(checkpoint_path: str) -> list[dict[str, Any]]:
    filesystem, folder = _folder(checkpoint_path)
    receipts = []
    for path in sorted(filesystem.ls(folder, detail=False)) if filesystem.exists(folder) else ():
        try:
            receipt = json.loads(filesystem.cat_file(path))
            version = int(receipt["version"])
            if version <= RECEIPT_VERSION:
                receipts.append(
                    {"rank": int(receipt["rank"]), "quorum": int(receipt["quorum"])}
                    | {"digest": str(receipt["digest"])}
                )
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError, OSError):
            continue  # a faulty rank's receipt counts as a missing one
        if version > RECEIPT_VERSION:
            raise DracoError(f"{path} has format version {version}. Upgrade lightning-draco to read it.")
    return receipts


def verify(checkpoint_path: str, digest: str | None = None) -> str:
    """Check a checkpoint against its receipts, or against a ``digest`` from a rank's log, and describe the match.

    Raises:
        DracoError: If the file doesn't hold the voted state, or nothing says what that was.
    """
    checkpoint_path = _target(checkpoint_path)
    filesystem, path = fsspec.url_to_fs(checkpoint_path)
    if not filesystem.isfile(path):
        raise DracoError(f"There is no file at {checkpoint_path}.")
    try:
        with filesystem.open(path, "rb") as file:
            found = digest_of(torch.load(file, "cpu", weights_only=True))
    except Exception as error:
        raise DracoError(f"It doesn't load as a checkpoint with `weights_only=True`: {error}") from error
    if digest is not None:
        if found != digest.lower():
            raise DracoError(f"Its digest is {found}, not the one given. Resume from another checkpoint.")
        return "matches the given digest"
    receipts = _read_receipts(checkpoint_path)
    if not receipts:
        raise DracoError(
            f"It has no receipts in {_folder(checkpoint_path)[1]}. Copy them there from the nodes, or pass `--digest`"
            " from a rank's log."
        )
    ranks = sorted({receipt["rank"] for receipt in receipts if receipt["digest"] == found})
    # The median, since a faulty rank may record any quorum.
    quorum = sorted(receipt["quorum"] for receipt in receipts)[len(receipts) // 2]
    if len(ranks) < quorum or 2 * len(ranks) <= len(receipts):
        raise DracoError(
            f"It matches {len(ranks)} of {len(receipts)} receipts, and needs {max(quorum, len(receipts) // 2 + 1)}."
            " It was changed after the vote, or receipts are missing. Resume from another checkpoint."
        )
    return f"holds the state that ranks {', '.join(map(str, ranks))} recorded"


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
        except (DracoError, OSError, ImportError, ValueError) as error:  # fsspec's, for a bad URL
            print(f"{path}: FAILED. {error}", file=sys.stderr)
            status = 1
    return status
