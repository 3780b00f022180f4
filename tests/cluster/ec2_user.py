"""The user's side of ``test_ec2.py``. ``up`` saves the instances' user data, and ``down`` the bucket's files."""

import base64
import shutil
import sys
from pathlib import Path

import boto3

from lightning_draco.cli.ec2.cli import main

ADDRESSES = "10.77.0.1,10.77.0.2,10.77.0.3"


def up(root: str, *arguments: str) -> None:
    for name in ("tests/cluster/rigged.py", "examples/cluster/train.py"):
        Path("project", name).parent.mkdir(parents=True)
        shutil.copy(Path(root, name), Path("project", name))
    ec2 = boto3.client("ec2")
    image = ec2.register_image(Name="training", RootDeviceName="/dev/sda1")["ImageId"]
    options = ["--instance-type", "c5.large", "--image", image, "--bucket", "runs", "--source", "project"]
    # The hosts share this machine, so they must install nothing and must not shut down.
    options += ["--processes", "2", "--python", sys.executable, "--keep-running"]
    assert main(["up", "digits", *options, "--", "project/tests/cluster/rigged.py", *arguments]) == 0

    instance = ec2.describe_instances()["Reservations"][0]["Instances"][0]
    answer = ec2.describe_instance_attribute(InstanceId=instance["InstanceId"], Attribute="userData")
    script = base64.b64decode(answer["UserData"]["Value"]).decode()
    assert "\nkeep_running=1\n" in script
    Path("user-data.sh").write_text(script)

    # moto invents the instances' addresses. Nothing else is changed.
    s3 = boto3.client("s3")
    (key,) = (entry["Key"] for entry in s3.list_objects_v2(Bucket="runs")["Contents"] if "roster" in entry["Key"])
    _, secret = s3.get_object(Bucket="runs", Key=key)["Body"].read().decode().split()
    s3.put_object(Bucket="runs", Key=key, Body=f"{ADDRESSES} {secret}\n")


def down() -> None:
    assert main(["down", "digits"]) == 0
    s3 = boto3.client("s3")
    for entry in s3.list_objects_v2(Bucket="runs")["Contents"]:
        path = Path("bucket", entry["Key"])
        path.parent.mkdir(parents=True, exist_ok=True)
        s3.download_file("runs", entry["Key"], str(path))


if __name__ == "__main__":
    {"up": up, "down": down}[sys.argv[1]](*sys.argv[2:])
