"""Runs ``draco-ec2`` against moto, and scripts the refusals and delays of AWS that moto lacks."""

import base64
import functools
import os
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import fsspec
import pytest

from lightning_draco.cli.ec2 import aws as aws_module
from lightning_draco.cli.ec2 import cli
from lightning_draco.cli.ec2.aws import CLUSTER_TAG, Aws
from lightning_draco.cli.ec2.removal import find_instances

REGION = "eu-west-1"
BUCKET = f"draco-123456789012-{REGION}"
NOTHING = {"instances": [], "groups": [], "roles": [], "profiles": [], "buckets": []}


def moto_environment(endpoint: str) -> dict[str, str]:
    """Return the variables that keep every AWS client on moto, and away from real credentials."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": REGION,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "BOTO_CONFIG": os.devnull,
        "no_proxy": "*",
    }


def s3_of_moto(endpoint: str) -> Any:
    """Point this process at moto for good, and return its file system. Call it inside a rank."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(moto_environment(endpoint))
    return fsspec.filesystem("s3", use_listings_cache=False)


def refusal(code: str, message: str = "as scripted") -> Exception:
    from botocore.exceptions import ClientError

    return ClientError({"Error": {"Code": code, "Message": message}}, "Scripted")


@functools.cache
def _clients(endpoint: str) -> Aws:
    """Share the clients among tests, since they are slow to make."""
    aws = Aws()
    assert {client.meta.endpoint_url for client in (aws.ec2, aws.iam, aws.s3, aws.ssm, aws.sts)} == {endpoint}
    return aws


class Account:
    """An empty account with one image, and a folder with a script to launch."""

    def __init__(self, folder: Path, monkeypatch: pytest.MonkeyPatch) -> None:
        self.aws = _clients(os.environ["AWS_ENDPOINT_URL"])
        self.image = self.aws.ec2.register_image(Name="training", RootDeviceName="/dev/sda1")["ImageId"]
        self.script = folder / "project" / "train.py"
        self.script.parent.mkdir()
        self.script.write_text("print('training')\n")
        self._hooks: list[tuple[Any, str, Callable[..., Any]]] = []
        monkeypatch.setattr(cli, "Aws", lambda region, profile: self.aws)
        monkeypatch.setattr(aws_module, "time", SimpleNamespace(sleep=lambda seconds: None))

    def up(self, *options: str, name: str = "digits", arguments: tuple[str, ...] = ()) -> int:
        defaults = ["--instance-type", "c5.large", "--image", self.image]
        return cli.main(["up", name, *defaults, *options, "--", str(self.script), *arguments])

    def on(self, when: str, operation: str, hook: Callable[..., Any]) -> None:
        """Call ``hook`` at one of botocore's events for an operation, such as ``"ec2.RunInstances"``."""
        events = getattr(self.aws, operation.split(".")[0]).meta.events
        events.register(f"{when}.{operation}", hook)
        self._hooks.append((events, f"{when}.{operation}", hook))

    def fail(self, operation: str, error: BaseException, *, calls: tuple[int, ...] = (1,)) -> None:
        """Raise ``error`` at the given calls of an operation, before it takes effect."""
        count = 0

        def hook(**_: Any) -> None:
            nonlocal count
            count += 1
            if count in calls:
                raise error

        self.on("before-call", operation, hook)

    def record(self, operation: str) -> list[dict[str, Any]]:
        """Return a list that fills with the operation's requests."""
        requests: list[dict[str, Any]] = []
        self.on("provide-client-params", operation, lambda params, **_: requests.append(dict(params)))
        return requests

    def stop_meddling(self) -> None:
        while self._hooks:
            events, name, hook = self._hooks.pop()
            events.unregister(name, hook)

    def instances(self) -> list[dict[str, Any]]:
        return find_instances(self.aws, (CLUSTER_TAG, "digits"))

    def user_data(self, instance: dict[str, Any]) -> str:
        answer = self.aws.ec2.describe_instance_attribute(InstanceId=instance["InstanceId"], Attribute="userData")
        return base64.b64decode(answer["UserData"]["Value"]).decode()

    def keys(self) -> list[str]:
        return [entry["Key"] for entry in self.aws.s3.list_objects_v2(Bucket=BUCKET).get("Contents", [])]

    def read(self, key: str) -> bytes:
        return self.aws.s3.get_object(Bucket=BUCKET, Key=key)["Body"].read()

    def inventory(self) -> dict[str, list[str]]:
        """List all that the account holds, with no regard to tags."""
        ec2, iam = self.aws.ec2, self.aws.iam
        instances = [each for group in ec2.describe_instances()["Reservations"] for each in group["Instances"]]
        groups = [group["GroupName"] for group in ec2.describe_security_groups()["SecurityGroups"]]
        return {
            "instances": [each["InstanceId"] for each in instances if each["State"]["Name"] != "terminated"],
            "groups": [name for name in groups if name != "default"],
            "roles": [role["RoleName"] for role in iam.list_roles()["Roles"]],
            "profiles": [each["InstanceProfileName"] for each in iam.list_instance_profiles()["InstanceProfiles"]],
            "buckets": [bucket["Name"] for bucket in self.aws.s3.list_buckets()["Buckets"]],
        }
