"""Everything that a launch will make, worked out with read-only calls."""

import secrets
import time
from dataclasses import dataclass
from typing import Any

from lightning_draco.cli.ec2.aws import CLUSTER_TAG, LAUNCH_TAG, Aws, listed, unless_missing
from lightning_draco.cli.ec2.bundle import build_bundle
from lightning_draco.cli.ec2.job import Job
from lightning_draco.cli.ec2.removal import find_groups, find_instances
from lightning_draco.cli.ec2.role import access_policy, find_role, role_name
from lightning_draco.cli.ec2.startup import startup_script
from lightning_draco.cli.ec2.storage import Storage, bucket_exists
from lightning_draco.errors import DracoError

IMAGE_PARAMETER = "/aws/service/deeplearning/ami/{architecture}/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id"
_MAX_SPREAD_PER_ZONE = 7


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A job with every default filled in. ``image`` and ``subnet`` are EC2's descriptions."""

    job: Job
    storage: Storage
    new_bucket: bool
    bundle: bytes
    role: str
    policy: dict[str, Any]
    image: dict[str, Any]
    subnet: dict[str, Any]
    processes: int
    user_data: str
    offers_efa: bool

    @property
    def group_name(self) -> str:
        """The security group's name."""
        return f"draco-{self.job.name}"

    @property
    def tags(self) -> dict[str, str]:
        """The tags by which ``down`` finds the cluster, and a failed launch finds its own work."""
        return {"Name": self.group_name, CLUSTER_TAG: self.job.name, LAUNCH_TAG: self.storage.launch}

    @property
    def disk_gb(self) -> int:
        """The size of the root volume, which EC2 refuses to make smaller than the image's."""
        root = [
            disk for disk in self.image["BlockDeviceMappings"] if disk["DeviceName"] == self.image["RootDeviceName"]
        ]
        return max([self.job.disk_gb, *(disk.get("Ebs", {}).get("VolumeSize", 0) for disk in root)])

    def describe(self) -> str:
        """Return a table of what will be made."""
        rows = {
            "instances": f"{self.job.nodes} x {self.job.instance_type}, {self.processes} rank(s) and "
            f"{self.disk_gb} GiB of disk each",
            "tolerates": f"at most {(self.job.nodes - 1) // 2} faulty or lost instance(s)",
            "image": f"{self.image['ImageId']} ({self.image.get('Name', 'unnamed')})",
            "subnet": f"{self.subnet['SubnetId']} in {self.subnet['AvailabilityZone']}",
            "network": "TCP; no EFA is attached" + (", though this type offers one" if self.offers_efa else ""),
            "placement group": self.job.placement_group or "none, so instances may share a physical machine",
            "security group": f"{self.group_name}, which admits only its own members",
            "role and profile": self.role,
            "bucket": f"{self.storage.bucket} ({'new' if self.new_bucket else 'exists'})",
            "code": f"{self.storage.code_url} ({len(self.bundle):,} bytes, from {self.job.source})",
            "logs": f"{self.storage.logs_url}/",
            "output": f"{self.storage.output_url}/",
            "when the script ends": "the instances keep running" if self.job.keep_running else "they terminate",
        }
        return "\n".join(f"{label:<22}{text}" for label, text in rows.items())


def make_plan(aws: Aws, job: Job) -> Plan:
    """Look up the job's defaults, and refuse a job that can't start. Nothing in the account changes."""
    bundle = build_bundle(job)
    identity = aws.sts.get_caller_identity()
    account, partition = identity["Account"], identity["Arn"].split(":")[1]
    role, tag = role_name(aws, job.name), (CLUSTER_TAG, job.name)
    if find_instances(aws, tag) or find_groups(aws, tag) or find_role(aws, role):
        raise DracoError(
            f"The name {job.name!r} is in use in {aws.region}. Choose another, or run `draco-ec2 down {job.name}`, "
            "which keeps the checkpoints."
        )

    machines = aws.ec2.describe_instance_types(InstanceTypes=[job.instance_type])["InstanceTypes"]
    gpus = sum(gpu["Count"] for gpu in machines[0].get("GpuInfo", {}).get("Gpus", []))
    launch = f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(4)}"
    storage = Storage(job.bucket or f"draco-{account}-{aws.region}", job.name, launch)
    processes = job.processes or gpus or 1
    subnet = _subnet(aws, job)
    if job.placement_group is not None:
        _check_placement(aws, job.placement_group, job.nodes, subnet["AvailabilityZone"])
    return Plan(
        job=job,
        storage=storage,
        new_bucket=not bucket_exists(aws, storage.bucket, account),
        bundle=bundle,
        role=role,
        policy=access_policy(partition, storage, job.read_buckets),
        image=_image(aws, job, machines[0]["ProcessorInfo"]["SupportedArchitectures"]),
        subnet=subnet,
        processes=processes,
        user_data=startup_script(job, storage, region=aws.region, processes=processes),
        offers_efa=machines[0].get("NetworkInfo", {}).get("EfaSupported", False),
    )


def _check_placement(aws: Aws, name: str, nodes: int, zone: str) -> None:
    # This operation has no pages. Its filter takes patterns, so the names are compared again.
    found = aws.ec2.describe_placement_groups(Filters=[{"Name": "group-name", "Values": [name]}])["PlacementGroups"]
    groups = [group for group in found if group["GroupName"] == name and group["State"] in ("pending", "available")]
    if not groups:
        raise DracoError(
            f"There is no placement group {name!r} in {aws.region}. Make one with `aws ec2 create-placement-group`, "
            "or leave out --placement-group."
        )
    # Only on an Outpost can a group be spread over hosts, and there it has no limit.
    if groups[0]["Strategy"] != "spread" or groups[0].get("SpreadLevel") == "host":
        return
    filters = {
        "placement-group-name": [name],
        "availability-zone": [zone],
        "instance-state-name": ["pending", "running"],
    }
    present = sum(len(each["Instances"]) for each in listed(aws.ec2, "describe_instances", "Reservations", filters))
    if present + nodes > _MAX_SPREAD_PER_ZONE:
        raise DracoError(
            f"A spread placement group holds {_MAX_SPREAD_PER_ZONE} instances in a zone. {name!r} has {present} in "
            f"{zone}, so {nodes} more don't fit. Use fewer and larger instances, or another group."
        )


def _image(aws: Aws, job: Job, architectures: list[str]) -> dict[str, Any]:
    image_id = job.image
    if image_id is None:
        name = IMAGE_PARAMETER.format(architecture="arm64" if "arm64" in architectures else "x86_64")
        image_id = unless_missing(lambda: aws.ssm.get_parameter(Name=name)["Parameter"]["Value"], "ParameterNotFound")
        if image_id is None:
            raise DracoError(f"{aws.region} publishes no Deep Learning AMI as {name}. Pass --image.")
    images = aws.ec2.describe_images(ImageIds=[image_id])["Images"]
    if not images:
        raise DracoError(f"There is no image {image_id} in {aws.region}. Pass an --image of that region.")
    return images[0]


def _subnet(aws: Aws, job: Job) -> dict[str, Any]:
    """Return one subnet for all nodes: traffic between zones is slower, and is billed."""
    if job.subnet is not None:
        return aws.ec2.describe_subnets(SubnetIds=[job.subnet])["Subnets"][0]
    pages = aws.ec2.get_paginator("describe_instance_type_offerings").paginate(
        LocationType="availability-zone", Filters=[{"Name": "instance-type", "Values": [job.instance_type]}]
    )
    zones = {offering["Location"] for page in pages for offering in page["InstanceTypeOfferings"]}
    defaults = listed(aws.ec2, "describe_subnets", "Subnets", {"default-for-az": ["true"]})
    subnets = [subnet for subnet in defaults if subnet["AvailabilityZone"] in zones]
    if not subnets:
        raise DracoError(
            f"{aws.region} has no default subnet in a zone that offers {job.instance_type}. "
            "Pass --subnet, or another --instance-type or --region."
        )
    return min(subnets, key=lambda subnet: subnet["AvailabilityZone"])
