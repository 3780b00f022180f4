"""The user's side of ``test_ec2.py``. ``up`` saves each instance's user data, and ``down`` the bucket's files."""

import base64
import shutil
import sys
from pathlib import Path

import boto3

from lightning_draco.cli.ec2.cli import main

HEAD_ADDRESS = "10.77.0.1"


def up(root: str, *arguments: str) -> None:
    for name in ("tests/cluster/rigged.py", "examples/cluster/train.py"):
        Path("project", name).parent.mkdir(parents=True)
        shutil.copy(Path(root, name), Path("project", name))
    ec2 = boto3.client("ec2")
    image = ec2.register_image(Name="training", RootDeviceName="/dev/sda1")["ImageId"]
    options = ["--instance-type", "c5.large", "--image", image, "--bucket", "runs", "--source", "project"]
    # The hosts share this machine, so they must install nothing and must not shut down.
    options += ["--processes", "2", "--max-restarts", "0", "--python", sys.executable, "--keep-running"]
    assert main(["up", "digits", *options, "--", "project/tests/cluster/rigged.py", *arguments]) == 0

    reservations = sorted(ec2.describe_instances()["Reservations"], key=lambda each: len(each["Instances"]))
    instances = [instance for reservation in reservations for instance in reservation["Instances"]]
    for host, instance in enumerate(instances):
        answer = ec2.describe_instance_attribute(InstanceId=instance["InstanceId"], Attribute="userData")
        script = base64.b64decode(answer["UserData"]["Value"]).decode()
        # moto invents the head's address. Nothing else in the scripts is changed.
        script = script.replace(f"\nhead={instances[0]['PrivateIpAddress']}\n", f"\nhead={HEAD_ADDRESS}\n")
        assert ("\nhead=''\n" if host == 0 else f"\nhead={HEAD_ADDRESS}\n") in script
        assert "\nkeep_running=1\n" in script
        Path(f"user-data-{host}.sh").write_text(script)


def down() -> None:
    assert main(["down", "digits"]) == 0
    s3 = boto3.client("s3")
    for entry in s3.list_objects_v2(Bucket="runs")["Contents"]:
        path = Path("bucket", entry["Key"])
        path.parent.mkdir(parents=True, exist_ok=True)
        s3.download_file("runs", entry["Key"], str(path))


if __name__ == "__main__":
    {"up": up, "down": down}[sys.argv[1]](*sys.argv[2:])
