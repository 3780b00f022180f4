"""`draco-verify` on the first release's files, and the flags of both commands."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.release import runs
from tests.release.commands import command

each_checkpoint = pytest.mark.parametrize(
    "name", [f"{code}/{name}.ckpt" for code in runs.SHARDS for name in runs.SAVED_AT_STEP]
)

EC2_FLAGS = {"--region", "--profile"}
EC2_UP_FLAGS = EC2_FLAGS | {
    "--instance-type",
    "--nodes",
    "--processes",
    "--source",
    "--requirements",
    "--bucket",
    "--read-bucket",
    "--image",
    "--python",
    "--subnet",
    "--placement-group",
    "--disk-gb",
    "--max-restarts",
    "--join-timeout",
}


def logged_digest(path):
    return json.loads(path.with_name("digests.json").read_text())[path.name]


def rewrite(path, change):
    checkpoint = torch.load(path, weights_only=True)
    change(checkpoint)
    torch.save(checkpoint, path)


def change_a_weight(checkpoint):
    checkpoint["state_dict"]["net.0.weight"].view(torch.int32)[0, 0] ^= 1


def change_a_moment(checkpoint):
    checkpoint["optimizer_states"][0]["state"][0]["exp_avg"].view(torch.int32)[0, 0] ^= 1


def change_the_seed(checkpoint):
    checkpoint["draco"]["seed"] += 1


@each_checkpoint
def test_a_stored_checkpoint_passes_by_its_receipts(stored, name):
    ranks = "0, 1, 2" if name.startswith("cyclic") else "0, 2, 4"
    status, output = command("draco-verify", stored / name)
    assert status == 0, output
    assert f"{stored / name}: OK, holds the state that ranks {ranks} recorded" in output


@each_checkpoint
def test_without_receipts_only_the_logged_digest_passes_a_stored_checkpoint(stored, name):
    digest, alone = logged_digest(stored / name), (stored / name).rename(stored / "alone.ckpt")
    assert command("draco-verify", alone, "--digest", digest)[0] == 0
    assert command("draco-verify", alone, "--digest", digest[::-1])[0] == 1
    assert command("draco-verify", alone)[0] == 1


@each_checkpoint
@pytest.mark.parametrize("change", [change_a_weight, change_a_moment, change_the_seed])
def test_a_changed_copy_fails(stored, name, change):
    path = stored / name
    rewrite(path, lambda checkpoint: None)
    assert command("draco-verify", path)[0] == 0, "saving the same content again is no change"
    rewrite(path, change)
    assert command("draco-verify", path)[0] == 1
    assert command("draco-verify", path, "--digest", logged_digest(path))[0] == 1


def test_verify_takes_several_paths_or_urls_and_fails_if_any_does(stored):
    first, second = stored / "repetition/mid-epoch.ckpt", stored / "cyclic/epoch-end.ckpt"
    assert command("draco-verify", first, f"file://{second}")[0] == 0
    rewrite(first, change_a_weight)
    status, output = command("draco-verify", first, second)
    assert status == 1
    assert f"{second}: OK" in output


@pytest.mark.parametrize(
    ("words", "with_a_value", "switches"),
    [
        ("draco-verify", {"--digest"}, set()),
        ("draco-ec2 up", EC2_UP_FLAGS, {"--keep-running", "--dry-run"}),
        ("draco-ec2 status", EC2_FLAGS, set()),
        ("draco-ec2 down", EC2_FLAGS, set()),
    ],
    ids=["verify", "up", "status", "down"],
)
def test_the_documented_flags_remain(words, with_a_value, switches):
    status, output = command(*words.split(), "--help")
    assert status == 0
    listed = re.findall(r"^  (?:-\w(?: \S+)?, )?(--[\w-]+)( \S)?", output, flags=re.MULTILINE)
    assert {flag for flag, value in listed if value} >= with_a_value
    assert {flag for flag, value in listed if not value} >= switches


@pytest.mark.parametrize(
    ("flag", "default"), [("--nodes", 3), ("--disk-gb", 200), ("--max-restarts", 3), ("--join-timeout", 1800)]
)
def test_the_documented_defaults_of_up_remain(flag, default):
    entries = [" ".join(entry.split()) for entry in re.split(r"\n  (?=-)", command("draco-ec2", "up", "--help")[1])]
    (entry,) = (entry for entry in entries if entry.startswith(f"{flag} "))
    assert f"(default: {default})" in entry


@pytest.mark.slow
def test_the_installed_scripts_run(stored):
    def script(name, *arguments):
        words = [Path(sys.executable).with_name(name), *arguments]
        return subprocess.run(words, capture_output=True, text=True, timeout=120)

    good, changed = stored / "repetition/mid-epoch.ckpt", stored / "repetition/epoch-end.ckpt"
    rewrite(changed, change_a_weight)
    verified = script("draco-verify", good, changed)
    assert verified.returncode == 1
    assert f"{good}: OK" in verified.stdout
    assert f"{changed}: FAILED" in verified.stderr
    assert "--instance-type" in script("draco-ec2", "up", "--help").stdout
