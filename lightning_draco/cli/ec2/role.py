"""The IAM role and instance profile through which the instances reach S3."""

import json
from typing import Any

from lightning_draco.cli.ec2.aws import Aws, once_visible, tag_list, unless_missing
from lightning_draco.cli.ec2.storage import Storage

_POLICY_NAME = "storage"
_MISSING = "NoSuchEntity"


def role_name(aws: Aws, cluster: str) -> str:
    """Return the name of both the role and the profile. IAM is global, so the name carries the region."""
    return f"draco-{aws.region}-{cluster}"


def access_policy(partition: str, storage: Storage, read_buckets: tuple[str, ...]) -> dict[str, Any]:
    """Return what the instances may do. The code is read-only, so that no host can change what its peers run."""
    prefix = f"arn:{partition}:s3:::{storage.bucket}/{storage.cluster}"
    buckets = [f"arn:{partition}:s3:::{bucket}" for bucket in (storage.bucket, *read_buckets)]
    grants = [
        (["s3:ListBucket", "s3:GetBucketLocation"], buckets),
        (["s3:GetObject"], [f"{prefix}/*", *(f"{bucket}/*" for bucket in buckets[1:])]),
        (["s3:PutObject", "s3:AbortMultipartUpload"], [f"{prefix}/logs/*", f"{prefix}/output/*"]),
        (["s3:DeleteObject"], [f"{prefix}/output/*"]),
    ]
    statements = [{"Effect": "Allow", "Action": actions, "Resource": resources} for actions, resources in grants]
    return {"Version": "2012-10-17", "Statement": statements}


def create_role(aws: Aws, name: str, policy: dict[str, Any], tags: dict[str, str]) -> None:
    """Create the role, with its policy, and an instance profile that holds it."""
    trust = {"Effect": "Allow", "Principal": {"Service": "ec2.amazonaws.com"}, "Action": "sts:AssumeRole"}
    aws.iam.create_role(
        RoleName=name,
        AssumeRolePolicyDocument=json.dumps({"Version": "2012-10-17", "Statement": [trust]}),
        Tags=tag_list(tags),
    )
    once_visible(
        lambda: aws.iam.put_role_policy(RoleName=name, PolicyName=_POLICY_NAME, PolicyDocument=json.dumps(policy)),
        _MISSING,
    )
    aws.iam.create_instance_profile(InstanceProfileName=name, Tags=tag_list(tags))
    once_visible(lambda: aws.iam.add_role_to_instance_profile(InstanceProfileName=name, RoleName=name), _MISSING)


def find_role(aws: Aws, name: str) -> dict[str, Any] | None:
    """Return IAM's description of the role, if there is one."""
    return unless_missing(lambda: aws.iam.get_role(RoleName=name)["Role"], _MISSING)


def remove_role(aws: Aws, name: str, tag: tuple[str, str]) -> bool:
    """Remove as much of the role and its profile as exists, if the role has the tag. Say whether it had."""
    role = find_role(aws, name)
    if role is None or {"Key": tag[0], "Value": tag[1]} not in role.get("Tags", []):
        return False
    # The role is made first and goes last, so a removal that was cut short can be repeated.
    profile = unless_missing(lambda: aws.iam.get_instance_profile(InstanceProfileName=name), _MISSING)
    if profile is not None and {"Key": tag[0], "Value": tag[1]} in profile["InstanceProfile"].get("Tags", []):
        if profile["InstanceProfile"]["Roles"]:
            aws.iam.remove_role_from_instance_profile(InstanceProfileName=name, RoleName=name)
        once_visible(lambda: aws.iam.delete_instance_profile(InstanceProfileName=name), "DeleteConflict", patience=60)
    unless_missing(lambda: aws.iam.delete_role_policy(RoleName=name, PolicyName=_POLICY_NAME), _MISSING)
    # Systems Manager and similar services attach policies of their own, which block the deletion.
    for page in aws.iam.get_paginator("list_attached_role_policies").paginate(RoleName=name):
        for policy in page["AttachedPolicies"]:
            aws.iam.detach_role_policy(RoleName=name, PolicyArn=policy["PolicyArn"])
    once_visible(lambda: aws.iam.delete_role(RoleName=name), "DeleteConflict", patience=60)
    return True
