"""A cluster's place in S3, which outlives it."""

from dataclasses import dataclass
from typing import Any

from lightning_draco.cli.ec2.aws import Aws, error_code
from lightning_draco.errors import DracoError


@dataclass(frozen=True)
class Storage:
    """The prefix ``s3://<bucket>/<cluster>/``. Each launch has its own code and logs, and all share the output."""

    bucket: str
    cluster: str
    launch: str

    @property
    def code_key(self) -> str:
        """The key of this launch's archive."""
        return f"{self.cluster}/code/{self.launch}.tar.gz"

    @property
    def code_url(self) -> str:
        """The URL of this launch's archive."""
        return f"s3://{self.bucket}/{self.code_key}"

    @property
    def roster_key(self) -> str:
        """The key of the instances' addresses and the job's secret. Like the code, the instances can only read it."""
        return f"{self.cluster}/code/{self.launch}.roster"

    @property
    def roster_url(self) -> str:
        """The URL of the roster."""
        return f"s3://{self.bucket}/{self.roster_key}"

    @property
    def logs_url(self) -> str:
        """The folder with one log for each host."""
        return f"s3://{self.bucket}/{self.cluster}/logs/{self.launch}"

    @property
    def output_url(self) -> str:
        """The folder for the script's checkpoints."""
        return f"s3://{self.bucket}/{self.cluster}/output"


def bucket_exists(aws: Aws, bucket: str, account: str) -> bool:
    """Say whether the account has this bucket. Instances run what it holds, so another account's is refused."""
    try:
        aws.s3.head_bucket(Bucket=bucket, ExpectedBucketOwner=account)
    except Exception as error:
        if error_code(error) in ("404", "NoSuchBucket"):
            return False
        if error_code(error) in ("403", "AccessDenied"):
            raise DracoError(
                f"The bucket {bucket} belongs to another account, or you may not list it. Pass another --bucket. "
                f"AWS: {error}"
            ) from error
        raise
    return True


def create_bucket(aws: Aws, bucket: str) -> None:
    """Create a bucket in the cluster's region. S3 makes new buckets private."""
    request: dict[str, Any] = {"Bucket": bucket}
    if aws.region != "us-east-1":  # S3 refuses its default region as a constraint.
        request["CreateBucketConfiguration"] = {"LocationConstraint": aws.region}
    aws.s3.create_bucket(**request)
