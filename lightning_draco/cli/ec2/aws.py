"""The AWS clients, and the patience that AWS's eventual consistency needs."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from lightning_draco.errors import DracoError

T = TypeVar("T")

CLUSTER_TAG = "lightning-draco:cluster"
LAUNCH_TAG = "lightning-draco:launch"

# A new resource can take minutes to become visible, and a large instance longer still to terminate.
_PATIENCE_SECONDS = 1200
_LONGEST_PAUSE_SECONDS = 15

# By default, an instance gets one try of one second to fetch its role's credentials.
CREDENTIAL_PATIENCE = {"AWS_METADATA_SERVICE_NUM_ATTEMPTS": 5, "AWS_METADATA_SERVICE_TIMEOUT": 2}


class Aws:
    """Clients for one region, with credentials and endpoints found as boto3 finds them.

    Args:
        region: The region, or ``None`` for the configured one.
        profile: A profile of the AWS configuration files, or ``None`` for the default.
    """

    def __init__(self, region: str | None = None, profile: str | None = None) -> None:
        try:
            import boto3
            import botocore.session
            from botocore.config import Config
            from botocore.exceptions import NoCredentialsError
        except ImportError as error:
            raise DracoError("draco-ec2 needs boto3, the package's `ec2` extra. Run: pip install boto3") from error

        with explained():
            settings = botocore.session.Session(profile=profile)
            for variable, value in CREDENTIAL_PATIENCE.items():
                name = variable.removeprefix("AWS_").lower()
                if variable not in os.environ and name not in settings.get_scoped_config():
                    settings.set_config_variable(name, value)
            session = boto3.Session(region_name=region, botocore_session=settings)
            if not session.region_name:
                raise DracoError("No AWS region is configured. Pass --region, or set AWS_DEFAULT_REGION.")
            # Each client would search again, which takes its time on a machine that is no instance.
            if session.get_credentials() is None:
                raise NoCredentialsError
            # The standard mode backs off and repeats on throttling, server errors and lost connections.
            config = Config(retries={"mode": "standard", "max_attempts": 5}, connect_timeout=10)
            self.region: str = session.region_name
            self.ec2, self.iam, self.s3, self.ssm, self.sts = (
                session.client(service, config=config) for service in ("ec2", "iam", "s3", "ssm", "sts")
            )


def error_code(error: BaseException) -> str:
    """Return AWS's code for a refused request, or an empty string for any other error."""
    response = getattr(error, "response", None)
    return response.get("Error", {}).get("Code", "") if isinstance(response, dict) else ""


@contextmanager
def explained() -> Iterator[None]:
    """Turn boto3's errors into a ``DracoError`` that carries AWS's own reason."""
    from boto3.exceptions import Boto3Error
    from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError

    try:
        yield
    except NoCredentialsError as error:
        raise DracoError(
            f"AWS: {error}. Run `aws configure`, pass --profile, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        ) from error
    except (Boto3Error, BotoCoreError, ClientError) as error:
        raise DracoError(f"AWS: {error}") from error


def pauses(patience: float = _PATIENCE_SECONDS) -> Iterator[None]:
    """Yield at once, and again after each of a series of growing pauses that add up to ``patience`` seconds."""
    pause, waited = 1, 0
    yield
    while waited < patience:
        time.sleep(pause)
        waited += pause
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        yield


def once_visible(call: Callable[[], T], *signs: str, patience: float = 300) -> T:
    """Repeat a call on a new resource for as long as AWS's refusal contains one of ``signs``."""
    for _ in pauses(patience):
        try:
            return call()
        except Exception as error:
            if not any(sign.lower() in str(error).lower() for sign in signs):
                raise
            refusal = error
    raise refusal


def unless_missing(call: Callable[[], T], *codes: str) -> T | None:
    """Return the call's answer, or ``None`` if AWS refuses it with one of ``codes``."""
    try:
        return call()
    except Exception as error:
        if error_code(error) not in codes:
            raise
        return None


def listed(client: Any, operation: str, key: str, filters: dict[str, list[str]]) -> list[dict[str, Any]]:
    """Return the items under ``key`` on all pages of an EC2 ``describe`` operation."""
    pages = client.get_paginator(operation).paginate(
        Filters=[{"Name": name, "Values": values} for name, values in filters.items()]
    )
    return [item for page in pages for item in page[key]]


def tag_list(tags: dict[str, str]) -> list[dict[str, str]]:
    """Return tags in the form that EC2 and IAM take."""
    return [{"Key": key, "Value": value} for key, value in tags.items()]
