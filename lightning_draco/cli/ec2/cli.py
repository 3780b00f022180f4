"""The command line of ``draco-ec2``."""

import argparse
import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from lightning_draco.cli.ec2.aws import CLUSTER_TAG, Aws, explained
from lightning_draco.cli.ec2.job import Job, check_name
from lightning_draco.cli.ec2.launch import Launch
from lightning_draco.cli.ec2.plan import make_plan
from lightning_draco.cli.ec2.removal import find_instances, remove
from lightning_draco.errors import DracoError


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``draco-ec2`` and return its exit status: 1 if AWS refused, 2 for bad input, 130 if interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Split by hand: argparse would drop a second "--", and take the script's options for abbreviations of ours.
    split = words.index("--") if "--" in words else len(words)
    parser = _parser()
    options, unknown = parser.parse_known_args(words[:split])
    options.command = words[split + 1 :]
    if options.run is _up and (unknown or not options.command):
        found = f"unrecognized arguments: {' '.join(unknown)}. " if unknown else ""
        parser.error(f"{found}Put the script and its arguments last, after '--': draco-ec2 up ... -- train.py --lr 1")
    if options.run is not _up and (unknown or options.command):
        parser.error(f"unrecognized arguments: {' '.join(unknown + options.command)}")
    try:
        check_name(options.name)
        options.run(options)
    except (DracoError, ValueError, OSError) as error:
        print(f"draco-ec2: {error}", file=sys.stderr)
        return 1 if isinstance(error, DracoError) else 2
    except KeyboardInterrupt:
        print("draco-ec2: Interrupted.", file=sys.stderr)
        return 130
    return 0


def _up(options: argparse.Namespace) -> None:
    script = Path(options.command[0])
    given = {field.name: getattr(options, field.name, None) for field in fields(Job)}
    given |= {
        "script": script,
        "arguments": tuple(options.command[1:]),
        "source": options.source or script.parent,
        "read_buckets": tuple(options.read_buckets),
    }
    job = Job(**{name: value for name, value in given.items() if value is not None})
    aws = Aws(options.region, options.profile)
    with explained():
        plan = make_plan(aws, job)
    _say(plan.describe())
    if options.dry_run:
        _say(f"\nThe role's policy:\n{json.dumps(plan.policy, indent=2)}")
        _say(f"\nThe instances' start-up script:\n{plan.user_data}\nDry run: nothing was made.")
        return
    _show(Launch(aws, plan, _say).run())
    _say(f"The script starts once all nodes are set up. To end it: draco-ec2 down {job.name} --region {aws.region}")


def _down(options: argparse.Namespace) -> None:
    aws = Aws(options.region, options.profile)
    with explained():
        instances = find_instances(aws, (CLUSTER_TAG, options.name))
    if instances:
        _say(f"Terminating {len(instances)} instance(s); this can take a few minutes")
    removed = remove(aws, options.name, (CLUSTER_TAG, options.name))
    if removed:
        _say(f"Removed {', '.join(removed)}. The code, logs and checkpoints stay in S3.")
    else:
        _say(f"There is no cluster {options.name!r} in {aws.region}.")


def _status(options: argparse.Namespace) -> None:
    aws = Aws(options.region, options.profile)
    with explained():
        instances = find_instances(aws, (CLUSTER_TAG, options.name))
    _show(instances)
    if not instances:
        _say(f"The cluster {options.name!r} has no instances in {aws.region}.")


def _show(instances: list[dict[str, Any]]) -> None:
    for instance in instances:
        # The first label of the private name is the host name, by which fault reports know the instance.
        host = instance.get("PrivateDnsName", "").split(".")[0]
        _say(f"{instance['InstanceId']}  {host:<20}{instance['State']['Name']}")


def _say(line: str) -> None:
    # A closed terminal must not keep a launch from being undone.
    with suppress(OSError):
        print(line, flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="draco-ec2", description="Train on EC2 instances.")
    commands = parser.add_subparsers(required=True, metavar="{up,status,down}")
    for name, run, summary in (
        ("up", _up, "Start instances, and a training script on them."),
        ("status", _status, "List a cluster's instances and their host names."),
        ("down", _down, "Remove a cluster, and keep its files in S3."),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=run)
        command.add_argument("name", help="the cluster's name; a name used before gets the same output folder")
        command.add_argument("--region", help="default: the configured region")
        command.add_argument("--profile", help="a profile of your AWS configuration")

    up = commands.choices["up"]
    up.usage = "draco-ec2 up NAME --instance-type TYPE [options] -- SCRIPT [ARGUMENT ...]"
    add = up.add_argument
    add("--instance-type", required=True, help="such as g5.xlarge")
    add("--nodes", type=int, help=f"the number of instances: 2s + 1 tolerate s faulty ones (default: {Job.nodes})")
    add("--processes", type=int, help="ranks on each instance (default: one for each GPU, or 1)")
    add("--source", type=Path, help="the folder to upload and run in (default: the script's)")
    add("--requirements", type=Path, help="what pip installs (default: requirements.txt in the source folder)")
    add("--bucket", help="for code, logs and output; made if missing (default: draco-ACCOUNT-REGION)")
    add("--read-bucket", action="append", default=[], dest="read_buckets", help="a bucket with data; may be repeated")
    add("--image", help="an AMI (default: the Deep Learning Base AMI, on Ubuntu 24.04)")
    add("--python", help="an interpreter in --image that has s3fs and all else; nothing is then installed")
    add("--subnet", help="a subnet with a route to S3 and to pip's index (default: one of the default VPC)")
    add("--placement-group", help="an existing placement group")
    add("--disk-gb", type=int, help=f"the root volume's size (default: {Job.disk_gb})")
    add("--max-restarts", type=int, help=f"how often a failed rank is started again (default: {Job.max_restarts})")
    add("--join-timeout", type=int, help=f"seconds that a node waits for the others (default: {Job.join_timeout})")
    add(
        "--finish-timeout",
        type=int,
        help=f"seconds that a rank may run on once the job has finished (default: {Job.finish_timeout})",
    )
    add("--allow-two-nodes", action="store_true", help="accept --nodes 2, which tolerates no faulty instance")
    add("--keep-running", action="store_true", help="don't terminate the instances when the script ends")
    add("--dry-run", action="store_true", help="print what would be made, and make nothing")
    return parser
