"""Creating and removing a cluster while AWS plays along."""

import io
import re
import tarfile
from fnmatch import fnmatch
from pathlib import Path
from types import SimpleNamespace

from lightning_draco.cli.ec2 import cli
from lightning_draco.cli.ec2.aws import CLUSTER_TAG
from lightning_draco.cli.ec2.plan import IMAGE_PARAMETER
from tests.ec2.account import BUCKET, NOTHING, REGION, refusal


def test_up_makes_a_closed_cluster_and_down_keeps_only_its_files(account, capsys):
    launches = account.record("ec2.RunInstances")
    assert account.up() == 0

    instances = account.instances()
    assert [instance["State"]["Name"] for instance in instances] == ["running"] * 3
    assert len({instance["SubnetId"] for instance in instances}) == 1
    (group_id,) = {group["GroupId"] for instance in instances for group in instance["SecurityGroups"]}
    (rule,) = account.aws.ec2.describe_security_groups(GroupIds=[group_id])["SecurityGroups"][0]["IpPermissions"]
    assert [pair["GroupId"] for pair in rule["UserIdGroupPairs"]] == [group_id]
    assert not any(rule.get(kind) for kind in ("IpRanges", "Ipv6Ranges", "PrefixListIds"))
    assert [launch["IamInstanceProfile"] for launch in launches] == [{"Name": f"draco-{REGION}-digits"}]

    (roster,) = [key for key in account.keys() if key.endswith(".roster")]  # noqa: SIM118
    addresses, secret = account.read(roster).decode().split()
    assert sorted(addresses.split(",")) == sorted(instance["PrivateIpAddress"] for instance in instances)
    assert len(secret) == 64
    head = instances[0]
    assert roster in account.user_data(head)
    assert secret not in account.user_data(head) + capsys.readouterr().out

    assert cli.main(["status", "digits"]) == 0
    assert f"{head['InstanceId']}  ip-{head['PrivateIpAddress'].replace('.', '-')} " in capsys.readouterr().out

    account.aws.s3.put_object(Bucket=BUCKET, Key="digits/output/last.ckpt", Body=b"weights")
    files = account.keys()
    assert cli.main(["down", "digits"]) == 0
    assert account.inventory() == NOTHING | {"buckets": [BUCKET]}
    assert account.keys() == files

    assert account.up("--nodes", "1") == 0
    assert f"DRACO_OUTPUT=s3://{BUCKET}/digits/output\n" in account.user_data(account.instances()[0])


def test_instances_can_write_only_their_logs_and_output(account):
    assert account.up("--read-bucket", "images") == 0
    policy = account.aws.iam.get_role_policy(RoleName=f"draco-{REGION}-digits", PolicyName="storage")

    def allowed(action, path):
        return any(
            action in statement["Action"] and any(fnmatch(f"arn:aws:s3:::{path}", arn) for arn in statement["Resource"])
            for statement in policy["PolicyDocument"]["Statement"]
        )

    code, roster = sorted(account.keys(), key=lambda key: key.endswith(".roster"))
    assert allowed("s3:GetObject", f"{BUCKET}/{roster}")
    assert not allowed("s3:PutObject", f"{BUCKET}/{roster}")
    assert allowed("s3:GetObject", f"{BUCKET}/{code}")
    assert allowed("s3:GetObject", "images/train/0.png")
    assert allowed("s3:PutObject", f"{BUCKET}/digits/output/last.ckpt")
    assert not allowed("s3:PutObject", f"{BUCKET}/{code}")
    assert not allowed("s3:PutObject", "images/train/0.png")
    assert not allowed("s3:GetObject", f"{BUCKET}/digits-2/output/last.ckpt")


def test_the_bundle_has_the_code_and_this_package_but_no_secrets(account):
    project = account.script.parent
    for name in ("models/net.py", ".env", ".git/config", "env/pyvenv.cfg", "env/lib/big.py"):
        (project / name).parent.mkdir(parents=True, exist_ok=True)
        (project / name).write_text("text")
    (project / "requirements.txt").write_text("scikit-learn\nlightning_draco[ec2]>=0.1\n")
    assert account.up("--nodes", "1") == 0

    with tarfile.open(fileobj=io.BytesIO(account.read(account.keys()[-1]))) as tar:
        names = tar.getnames()
        requirements = tar.extractfile("requirements.txt").read().decode()
    shipped = [name.removeprefix("source/") for name in names if name.startswith("source/")]
    assert shipped == ["models/net.py", "requirements.txt", "train.py"]
    assert "packages/lightning_draco/__init__.py" in names
    assert "packages/lightning_draco/cli/ec2/host.sh" in names
    assert all(name in requirements for name in ("pytorch-lightning", "s3fs", "scikit-learn"))
    assert "draco" not in requirements
    assert "pytest" not in requirements


def test_a_dry_run_fills_in_the_defaults_and_makes_nothing(account, capsys):
    asked = account.record("ssm.GetParameter")
    answer = (SimpleNamespace(status_code=200), {"Parameter": {"Value": account.image}})
    account.on("before-call", "ssm.GetParameter", lambda **_: answer)

    assert cli.main(["up", "digits", "--instance-type", "g4dn.12xlarge", "--dry-run", "--", str(account.script)]) == 0

    printed = capsys.readouterr().out
    for part in ("3 x g4dn.12xlarge, 4 rank(s)", account.image, f"{BUCKET} (new)", '"$hosts" 4', "./train.py"):
        assert part in printed
    assert "no EFA is attached, though this type offers one" in printed
    assert asked == [{"Name": IMAGE_PARAMETER.format(architecture="x86_64")}]
    assert account.inventory() == NOTHING


def test_down_reads_every_page_and_spares_other_clusters(account):
    assert account.up("--nodes", "1", name="other") == 0
    before = account.inventory()
    assert account.up() == 0
    # A page holds whole reservations, and a launch makes only one.
    tags = [{"ResourceType": "instance", "Tags": [{"Key": CLUSTER_TAG, "Value": "digits"}]}]
    account.aws.ec2.run_instances(ImageId=account.image, MinCount=1, MaxCount=1, TagSpecifications=tags)
    requests = account.record("ec2.DescribeInstances")
    account.on("before-parameter-build", "ec2.DescribeInstances", lambda params, **_: params.update(MaxResults=1))

    assert cli.main(["down", "digits"]) == 0

    account.stop_meddling()
    assert any("NextToken" in request for request in requests)
    assert account.inventory() == before


def test_down_spares_a_role_that_it_did_not_make(account, capsys):
    account.aws.iam.create_role(RoleName=f"draco-{REGION}-digits", AssumeRolePolicyDocument="{}")
    assert cli.main(["down", "digits"]) == 0
    assert "There is no cluster 'digits'" in capsys.readouterr().out
    assert account.inventory()["roles"] == [f"draco-{REGION}-digits"]


def test_the_manual_lists_every_permission_that_is_used(account):
    used = set()
    for service in ("ec2", "iam", "s3"):
        account.on("before-call", service, lambda model, service=service, **_: used.add((service, model.name)))
    account.fail("ec2.RunInstances", refusal("VcpuLimitExceeded"))
    assert (account.up(), account.up(), cli.main(["down", "digits"])) == (1, 0, 0)

    manual = (Path(__file__).parents[2] / "docs" / "ec2.md").read_text()
    assert {("s3", "DeleteBucket"), ("iam", "DeleteRole"), ("ec2", "TerminateInstances")} <= used
    for service, operation in used:
        (row,) = re.findall(rf"^\| {service.upper()}\b.*", manual, flags=re.MULTILINE)
        action = {"HeadBucket": "ListBucket"}.get(operation, operation)
        assert any(fnmatch(action, listed) for listed in re.findall("`(.+?)`", row)), action
