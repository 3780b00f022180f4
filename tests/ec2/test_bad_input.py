"""Mistakes are refused with their cause, before anything is made."""

import sys

import pytest

from lightning_draco.cli.ec2 import bundle, cli
from lightning_draco.cli.ec2.aws import Aws
from tests.ec2.account import NOTHING, refusal


def test_all_bad_options_are_listed_at_once(account, capsys):
    account.script.unlink()
    assert account.up("--nodes", "0", "--bucket", "s3://runs/a", "--requirements", "absent.txt") == 2
    printed = capsys.readouterr().err
    for part in ("--nodes must be at least 1", "train.py is not a file", "without s3://", "absent.txt is not a file"):
        assert part in printed


def test_a_name_is_never_a_pattern(account, capsys):
    assert cli.main(["down", "*"]) == 2
    assert "lower-case letters" in capsys.readouterr().err


def test_a_script_without_the_separator_gets_an_example(account, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["up", "digits", "--instance-type", "c5.large", "train.py"])
    assert "after '--'" in capsys.readouterr().err


def test_arguments_beyond_the_user_data_limit_are_counted_in_bytes(account, capsys):
    assert account.up(arguments=("é" * 8000,)) == 2
    assert "EC2 takes 16384" in capsys.readouterr().err
    assert account.inventory() == NOTHING


def test_a_source_full_of_data_names_its_largest_file(account, capsys):
    with (account.script.parent / "images.bin").open("wb") as data:
        data.truncate(bundle.MAX_BYTES)
    assert account.up() == 2
    assert "images.bin" in capsys.readouterr().err


def test_what_aws_does_not_know_or_allow_is_refused_with_its_reason(account, capsys):
    for options, reason in (
        (("--instance-type", "z9.huge"), "InvalidInstanceType"),
        (("--subnet", "subnet-0123456789abcdef0"), "InvalidSubnetID.NotFound"),
        (("--image", "ami-0123456789abcdef0"), "ami-0123456789abcdef0"),
    ):
        assert account.up(*options) == 1
        assert reason in capsys.readouterr().err
    account.fail("s3.HeadBucket", refusal("403", "Forbidden"))
    assert account.up() == 1
    assert "another account" in capsys.readouterr().err
    assert account.inventory() == NOTHING


@pytest.mark.parametrize(
    ("missing", "reason"),
    [
        (("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "Unable to locate credentials"),
        (("AWS_DEFAULT_REGION",), "Pass --region"),
    ],
)
def test_missing_configuration(account, capsys, monkeypatch, missing, reason):
    monkeypatch.setattr(cli, "Aws", Aws)
    for name in missing:
        monkeypatch.delenv(name)
    assert account.up() == 1
    assert reason in capsys.readouterr().err
    assert account.inventory() == NOTHING


def test_missing_boto3(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "boto3", None)
    assert cli.main(["down", "digits"]) == 1
    assert "pip install boto3" in capsys.readouterr().err
