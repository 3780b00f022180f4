"""Mistakes are refused with their cause, before anything is made."""

import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from lightning_draco.cli.ec2 import bundle, cli
from lightning_draco.cli.ec2.aws import Aws
from lightning_draco.errors import DracoError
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


def test_two_nodes_are_refused_unless_asked_for(account, capsys):
    assert account.up("--dry-run", "--nodes", "2") == 2
    assert "that takes --nodes 3" in capsys.readouterr().err
    assert account.up("--dry-run", "--nodes", "2", "--allow-two-nodes") == 0
    assert "at most 0 faulty" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("train.sh", b"#!/bin/bash\nls\n", "doesn't end in .py"),
        ("train.ipynb", b'{"cells": []}', "doesn't end in .py"),
        ("train.py", b"python train.py --lr 1\n", "line 1"),
        ("train.py", b"\x7fELF\0", "null bytes"),
    ],
)
def test_a_script_that_is_not_python_is_refused(account, capsys, name, text, reason):
    account.script = account.script.with_name(name)
    account.script.write_bytes(text)
    assert account.up("--dry-run") == 2
    assert "is not a Python file" in (printed := capsys.readouterr().err)
    assert reason in printed


def test_a_placement_group_must_exist_and_have_room(account, capsys):
    def answer(**fields):
        return SimpleNamespace(status_code=200), fields

    def occupants(params, **_):
        if "placement-group-name" in params["body"].values():
            return answer(Reservations=[{"Instances": [{}, {}]}])
        return None

    def dry_run(name, nodes):
        return account.up("--dry-run", "--placement-group", name, "--nodes", str(nodes)), capsys.readouterr().err

    # moto has no placement groups.
    groups = [{"GroupName": strategy, "Strategy": strategy, "State": "available"} for strategy in ("spread", "cluster")]
    account.on("before-call", "ec2.DescribePlacementGroups", lambda **_: answer(PlacementGroups=groups))
    account.on("before-call", "ec2.DescribeInstances", occupants)

    assert dry_run("spread", 5) == dry_run("cluster", 9) == (0, "")
    for name, nodes, reason in (("spread", 6, "holds 7 instances in a zone"), ("sp*", 3, "no placement group 'sp*'")):
        status, printed = dry_run(name, nodes)
        assert status == 1
        assert reason in printed


def test_credentials_are_asked_for_again_unless_the_user_says_otherwise(account, monkeypatch):
    refusals = []

    class BusyService(BaseHTTPRequestHandler):
        """Stands in for an instance's metadata service."""

        def do_GET(self):
            fields = {"AccessKeyId": "role", "SecretAccessKey": "x", "Token": "x", "Expiration": "2999-01-01T00:00:00Z"}
            self.send_response(refusals.pop() if refusals and self.command == "GET" else 200)
            self.end_headers()
            self.wfile.write(json.dumps(fields).encode() if self.path.endswith("/name") else b"name")

        do_PUT = do_GET

    def credentials():
        refusals[:] = [503, 503]
        return Aws().sts._get_credentials()

    with HTTPServer(("127.0.0.1", 0), BusyService) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_EC2_METADATA_DISABLED"):
            monkeypatch.delenv(name)
        try:
            assert credentials().access_key == "role"
            monkeypatch.setenv("AWS_METADATA_SERVICE_NUM_ATTEMPTS", "1")
            with pytest.raises(DracoError, match="Unable to locate credentials"):
                credentials()
        finally:
            server.shutdown()
