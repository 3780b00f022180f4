"""What each rank recorded about a checkpoint, and the ``draco-verify`` command that checks the file against it."""

import argparse
import json
import posixpath
import sys
from collections.abc import Sequence
from typing import Any

import fsspec
import torch

from lightning_draco.errors import DracoError
from lightning_draco.exchange import codec

RECEIPT_VERSION = 1

_VOTED_KEYS = ("epoch", "global_step", "state_dict", "optimizer_states", "lr_schedulers", "loops", "draco")


def voted_part(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The entries that steer training on a resume. The rest (paths, clocks, hyperparameters) is rank 0's."""
    part = {key: value for key, value in checkpoint.items() if key in _VOTED_KEYS or str(key).endswith("Precision")}
    callbacks = checkpoint.get("callbacks", {})
    return part | {"callbacks": {key: state for key, state in callbacks.items() if key.startswith("EarlyStopping")}}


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
    if filesystem.exists(folder):
        filesystem.rm(folder, recursive=True)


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
        except (ValueError, KeyError, TypeError):
            continue  # a faulty rank's receipt counts as a missing one
        if version > RECEIPT_VERSION:
            raise DracoError(f"{path} has format version {version}. Upgrade lightning-draco to read it.")
    return receipts


def verify(checkpoint_path: str, digest: str | None = None) -> str:
    """Check a checkpoint against its receipts, or against a ``digest`` from a rank's log, and describe the match.

    Raises:
        DracoError: If the file doesn't hold the voted state, or nothing says what that was.
    """
    filesystem, path = fsspec.url_to_fs(checkpoint_path)
    if not filesystem.isfile(path):
        raise DracoError(f"There is no file at {checkpoint_path}.")
    if filesystem.info(path).get("islink"):  # `ModelCheckpoint(save_last="link")`
        checkpoint_path = posixpath.realpath(path)
    try:
        with filesystem.open(path, "rb") as file:
            found = codec.encode(voted_part(torch.load(file, "cpu", weights_only=True)), []).claim.digest.hex()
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
        except DracoError as error:
            print(f"{path}: FAILED. {error}", file=sys.stderr)
            status = 1
    return status
