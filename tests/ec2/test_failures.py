"""Refusals, interruptions and eventual consistency."""

import signal
from types import SimpleNamespace

import pytest

from lightning_draco.cli.ec2 import cli
from tests.ec2.account import BUCKET, NOTHING, REGION, refusal


@pytest.mark.parametrize(
    ("operation", "call"),
    [
        ("s3.PutObject", 1),
        ("iam.CreateInstanceProfile", 1),
        ("iam.AddRoleToInstanceProfile", 1),
        ("ec2.AuthorizeSecurityGroupIngress", 1),
        ("ec2.RunInstances", 1),
        ("s3.PutObject", 2),
    ],
)
def test_a_refusal_half_way_gives_the_reason_and_leaves_nothing(account, capsys, operation, call):
    account.fail(operation, refusal("LimitExceeded", "The quota is used up."), calls=(call,))
    assert account.up() == 1
    assert "(LimitExceeded)" in (printed := capsys.readouterr().err)
    assert "The quota is used up." in printed
    assert account.inventory() == NOTHING


def test_a_failed_launch_keeps_the_files_of_earlier_ones(account):
    account.aws.s3.create_bucket(Bucket=BUCKET, CreateBucketConfiguration={"LocationConstraint": REGION})
    account.aws.s3.put_object(Bucket=BUCKET, Key="digits/output/last.ckpt", Body=b"weights")
    account.fail("ec2.RunInstances", refusal("InsufficientInstanceCapacity"))
    assert account.up() == 1
    assert account.keys() == ["digits/output/last.ckpt"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_undoes_the_launch_and_a_second_one_does_not_stop_that(account, number):
    handler = signal.getsignal(number)
    # The first arrives when the instances exist, and before the launcher has learnt their ids.
    account.on("after-call", "ec2.RunInstances", lambda **_: signal.raise_signal(number))
    account.on("before-call", "ec2.TerminateInstances", lambda **_: signal.raise_signal(number))
    terminations = account.record("ec2.TerminateInstances")

    assert account.up() == 130

    assert len(terminations) == 1
    assert account.inventory() == NOTHING
    assert signal.getsignal(number) == handler


def test_an_instance_that_no_listing_shows_yet_is_found_through_its_group(account):
    listed = True

    def hide(**_):
        nonlocal listed
        listed = False
        raise KeyboardInterrupt

    def refuse_while_hidden(**_):
        nonlocal listed
        if not listed:
            listed = True
            raise refusal("DependencyViolation")

    empty = (SimpleNamespace(status_code=200), {"Reservations": []})
    account.on("after-call", "ec2.RunInstances", hide)
    account.on("before-call", "ec2.DescribeInstances", lambda **_: None if listed else empty)
    account.on("before-call", "ec2.DeleteSecurityGroup", refuse_while_hidden)
    assert account.up() == 130
    assert account.inventory() == NOTHING


def test_calls_on_new_resources_are_repeated_until_aws_knows_them(account):
    launches = account.record("ec2.RunInstances")
    unknown_profile = refusal("InvalidParameterValue", "Invalid IAM Instance Profile name")
    account.fail("iam.PutRolePolicy", refusal("NoSuchEntity"))
    account.fail("ec2.AuthorizeSecurityGroupIngress", refusal("InvalidGroup.NotFound"), calls=(1, 2))
    account.fail("ec2.RunInstances", unknown_profile, calls=(1, 2))
    account.fail("ec2.DescribeInstances", refusal("InvalidInstanceID.NotFound"), calls=(2, 3))
    assert account.up() == 0
    assert len(account.instances()) == 3
    assert [launch["ClientToken"] for launch in launches] == [launches[0]["ClientToken"]] * 3

    account.fail("ec2.TerminateInstances", refusal("InvalidInstanceID.NotFound"), calls=(1, 2))
    account.fail("ec2.DeleteSecurityGroup", refusal("DependencyViolation"), calls=(1, 2))
    assert cli.main(["down", "digits"]) == 0
    assert account.inventory() == NOTHING | {"buckets": [BUCKET]}


def test_a_resource_that_never_appears_ends_in_aws_reason(account, capsys):
    account.fail("ec2.AuthorizeSecurityGroupIngress", refusal("InvalidGroup.NotFound"), calls=tuple(range(1000)))
    assert account.up() == 1
    assert "InvalidGroup.NotFound" in capsys.readouterr().err
    assert account.inventory() == NOTHING


def test_an_instance_that_dies_at_start_undoes_the_launch(account, capsys):
    def kill_one(parsed, **_):
        for reservation in parsed["Reservations"][:1]:
            reservation["Instances"][0] |= {"State": {"Name": "terminated"}, "StateReason": {"Message": "No volume"}}

    account.on("after-call", "ec2.DescribeInstances", kill_one)
    assert account.up() == 1
    account.stop_meddling()
    assert "No volume" in capsys.readouterr().err
    assert account.inventory() == NOTHING


def test_a_failed_rollback_gives_both_reasons_and_the_command_that_ends_it(account, capsys):
    account.fail("s3.PutObject", refusal("AccessDenied"), calls=(2,))
    account.fail("ec2.TerminateInstances", refusal("UnauthorizedOperation"))
    assert account.up() == 1
    printed = capsys.readouterr().err
    for part in ("AccessDenied", "UnauthorizedOperation", f"draco-ec2 down digits --region {REGION}"):
        assert part in printed

    assert cli.main(["down", "digits"]) == 0
    assert account.inventory() == NOTHING


def test_a_name_in_use_is_refused_and_its_cluster_is_left_alone(account, capsys, monkeypatch):
    assert account.up("--nodes", "1") == 0
    before, files = account.inventory(), account.keys()
    assert account.up() == 1
    assert "'digits' is in use" in capsys.readouterr().err

    # Two launches at once both find the name free.
    for search in ("find_instances", "find_groups", "find_role"):
        monkeypatch.setattr(f"lightning_draco.cli.ec2.plan.{search}", lambda *_: None)
    assert account.up() == 1
    assert "EntityAlreadyExists" in capsys.readouterr().err
    assert (account.inventory(), account.keys()) == (before, files)
