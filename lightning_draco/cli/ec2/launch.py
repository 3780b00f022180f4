"""Making a cluster: all of it, or none of it."""

import secrets
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lightning_draco.cli.ec2.aws import LAUNCH_TAG, Aws, explained, once_visible, pauses, tag_list, unless_missing
from lightning_draco.cli.ec2.plan import Plan
from lightning_draco.cli.ec2.removal import attempt, remove
from lightning_draco.cli.ec2.role import create_role
from lightning_draco.cli.ec2.storage import create_bucket
from lightning_draco.errors import DracoError


class Launch:
    """One attempt to carry out a plan, which remembers what it has made.

    Args:
        aws: The clients.
        plan: What to make.
        say: Takes a line of progress.
    """

    def __init__(self, aws: Aws, plan: Plan, say: Callable[[str], None]) -> None:
        self._aws, self._plan, self._say = aws, plan, say
        self._instances: list[str] = []
        self._groups: list[str] = []
        self._made_bucket = False
        self._sent: list[str] = []

    def run(self) -> list[dict[str, Any]]:
        """Make the cluster and return its running instances. On an error or a signal, remove what was made."""
        try:
            with _on_stop_signals(signal.default_int_handler), explained():
                return self._make()
        except BaseException as cause:
            # A second Ctrl-C must not leave instances running.
            with _on_stop_signals(signal.SIG_IGN):
                problems = self._roll_back()
            if problems:
                reason = str(cause) or "Interrupted."
                raise DracoError("\n".join([reason, "Undoing the launch failed too:", *problems])) from cause
            raise

    def _make(self) -> list[dict[str, Any]]:
        aws, plan = self._aws, self._plan
        self._say("Uploading the code")
        if plan.new_bucket:
            create_bucket(aws, plan.storage.bucket)
            self._made_bucket = True
        self._upload(plan.storage.code_key, plan.bundle)
        self._say("Creating the role and the security group")
        create_role(aws, plan.role, plan.policy, plan.tags)
        self._create_group()
        self._say("Starting the instances")
        self._start()
        instances = self._wait_until_running()
        # Not in the user data, which is shown to all who may describe the instances.
        addresses = ",".join(instance["PrivateIpAddress"] for instance in instances)
        self._upload(plan.storage.roster_key, f"{addresses} {secrets.token_hex(32)}\n".encode())
        return instances

    def _upload(self, key: str, body: bytes) -> None:
        self._sent.append(key)
        bucket = self._plan.storage.bucket
        once_visible(lambda: self._aws.s3.put_object(Bucket=bucket, Key=key, Body=body), "NoSuchBucket")

    def _create_group(self) -> None:
        ec2, plan = self._aws.ec2, self._plan
        group = ec2.create_security_group(
            GroupName=plan.group_name,
            Description="Traffic between the nodes of one training cluster",
            VpcId=plan.subnet["VpcId"],
            TagSpecifications=[{"ResourceType": "security-group", "Tags": tag_list(plan.tags)}],
        )["GroupId"]
        self._groups.append(group)
        # gloo and NCCL listen on ports of their own choice, so the rule names the members and no port.
        members = {"IpProtocol": "-1", "UserIdGroupPairs": [{"GroupId": group}]}
        once_visible(
            lambda: ec2.authorize_security_group_ingress(GroupId=group, IpPermissions=[members]),
            "InvalidGroup.NotFound",
        )

    def _start(self) -> None:
        plan = self._plan
        disk = {"VolumeSize": plan.disk_gb, "VolumeType": "gp3", "DeleteOnTermination": True}
        request = {
            "ImageId": plan.image["ImageId"],
            "InstanceType": plan.job.instance_type,
            "MinCount": plan.job.nodes,
            "MaxCount": plan.job.nodes,
            # With one token for all attempts, a request whose answer was lost starts nothing twice.
            "ClientToken": plan.storage.launch,
            "SubnetId": plan.subnet["SubnetId"],
            "SecurityGroupIds": self._groups,
            "IamInstanceProfile": {"Name": plan.role},
            "UserData": plan.user_data,
            "BlockDeviceMappings": [{"DeviceName": plan.image["RootDeviceName"], "Ebs": disk}],
            "MetadataOptions": {"HttpTokens": "required"},
            "InstanceInitiatedShutdownBehavior": "terminate",
            "TagSpecifications": [
                {"ResourceType": kind, "Tags": tag_list(plan.tags)} for kind in ("instance", "volume")
            ],
        }
        if plan.job.placement_group is not None:
            request["Placement"] = {"GroupName": plan.job.placement_group}
        instances = once_visible(
            lambda: self._aws.ec2.run_instances(**request)["Instances"],
            "InvalidGroup.NotFound",
            "Invalid IAM Instance Profile",
            "has no associated IAM Roles",
        )
        self._instances += [instance["InstanceId"] for instance in instances]

    def _wait_until_running(self) -> list[dict[str, Any]]:
        def describe() -> list[dict[str, Any]]:
            pages = self._aws.ec2.get_paginator("describe_instances").paginate(InstanceIds=self._instances)
            return [instance for page in pages for group in page["Reservations"] for instance in group["Instances"]]

        for _ in pauses():
            instances = once_visible(describe, "InvalidInstanceID.NotFound")
            for instance in instances:
                if instance["State"]["Name"] not in ("pending", "running"):
                    reason = instance.get("StateReason", {}).get("Message", "no reason given")
                    raise DracoError(f"The instance {instance['InstanceId']} stopped while starting. AWS: {reason}")
            if sum(instance["State"]["Name"] == "running" for instance in instances) == len(self._instances):
                return instances
        raise DracoError("The instances are still pending. Try again, or pass a --subnet in another zone.")

    def _roll_back(self) -> list[str]:
        aws, storage = self._aws, self._plan.storage
        self._say("Undoing the launch; this can take a few minutes")
        # The launch's own tag, not the cluster's: the failure may be that another launch took the name first.
        tag = (LAUNCH_TAG, storage.launch)
        problems = attempt(lambda: remove(aws, storage.cluster, tag, instances=self._instances, groups=self._groups))
        problems += attempt(self._remove_code)
        if not problems:
            self._say("Nothing is left running")
        return problems

    def _remove_code(self) -> None:
        s3, storage = self._aws.s3, self._plan.storage
        for key in self._sent:
            s3.delete_object(Bucket=storage.bucket, Key=key)
        if self._made_bucket:
            unless_missing(lambda: s3.delete_bucket(Bucket=storage.bucket), "BucketNotEmpty")


@contextmanager
def _on_stop_signals(handler: Any) -> Iterator[None]:
    numbers = [signal.SIGINT, signal.SIGTERM]
    # Under nohup, a closed terminal is no request to stop.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, restored in previous.items():
            signal.signal(number, restored)
