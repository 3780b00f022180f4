"""Finding a cluster by its tags, and removing it. Nothing about a cluster is kept on the user's machine."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from lightning_draco.cli.ec2.aws import Aws, error_code, explained, listed, once_visible, pauses, unless_missing
from lightning_draco.cli.ec2.role import remove_role, role_name
from lightning_draco.errors import DracoError

Tag = tuple[str, str]

_NOT_TERMINATED = ["pending", "running", "shutting-down", "stopping", "stopped"]
_MAX_IDS_PER_CALL = 1000


def find_instances(aws: Aws, tag: Tag) -> list[dict[str, Any]]:
    """Return the instances with this tag that are not yet terminated."""
    filters = {f"tag:{tag[0]}": [tag[1]], "instance-state-name": _NOT_TERMINATED}
    reservations = listed(aws.ec2, "describe_instances", "Reservations", filters)
    return [instance for reservation in reservations for instance in reservation["Instances"]]


def find_groups(aws: Aws, tag: Tag) -> list[str]:
    """Return the ids of the security groups with this tag."""
    groups = listed(aws.ec2, "describe_security_groups", "SecurityGroups", {f"tag:{tag[0]}": [tag[1]]})
    return [group["GroupId"] for group in groups]


def remove(aws: Aws, cluster: str, tag: Tag, *, instances: Iterable[str] = (), groups: Iterable[str] = ()) -> list[str]:
    """Remove the instances, security group and role that have a tag, and wait until they are gone.

    Args:
        aws: The clients.
        cluster: The cluster's name.
        tag: The cluster's tag, or that of one launch.
        instances: Ids of instances that may be too new to be listed.
        groups: Ids of security groups that may be too new to be listed.

    Returns:
        The names of what was removed.

    Raises:
        DracoError: With each of AWS's refusals, after all that could be removed has been.
    """
    removed: list[str] = []

    def remove_instances() -> None:
        _terminate(aws, {*instances}, removed)
        for _ in pauses():
            if not _sweep(aws, tag, removed):
                return
        raise DracoError("The instances were told to terminate, and are still shutting down.")

    def remove_groups() -> None:
        for group in sorted({*groups, *find_groups(aws, tag)}):
            _delete_group(aws, group, tag, removed)

    def remove_access() -> None:
        if remove_role(aws, role_name(aws, cluster), tag):
            removed.append(role_name(aws, cluster))

    # While instances are left, waiting for their group to come free is in vain.
    problems = (attempt(remove_instances) or attempt(remove_groups)) + attempt(remove_access)
    if problems:
        raise DracoError(
            "\n".join(dict.fromkeys(problems))
            + f"\nParts of the cluster may remain, and be billed. Run: draco-ec2 down {cluster} --region {aws.region}"
        )
    return removed


def attempt(step: Callable[[], object]) -> list[str]:
    """Run one step of a clean-up, and return its failure, if any, so that the next step still runs."""
    try:
        with explained():
            step()
    except DracoError as error:
        return [str(error)]
    return []


def _terminate(aws: Aws, instances: set[str], removed: list[str]) -> None:
    ids = sorted(instances.difference(removed))
    for start in range(0, len(ids), _MAX_IDS_PER_CALL):
        batch = ids[start : start + _MAX_IDS_PER_CALL]
        # "Not found" doesn't mean gone: a new instance may be running before this call knows of it.
        once_visible(partial(aws.ec2.terminate_instances, InstanceIds=batch), "InvalidInstanceID.NotFound")
        removed += batch


def _sweep(aws: Aws, tag: Tag, removed: list[str]) -> bool:
    """Terminate the instances that are listed by now, and say whether there were any."""
    found = {instance["InstanceId"] for instance in find_instances(aws, tag)}
    _terminate(aws, found, removed)
    return bool(found)


def _delete_group(aws: Aws, group: str, tag: Tag, removed: list[str]) -> None:
    delete = partial(aws.ec2.delete_security_group, GroupId=group)
    missing = "InvalidGroup.NotFound"
    for _ in pauses():
        try:
            unless_missing(lambda: once_visible(delete, missing, patience=15), missing)
        except Exception as error:
            if error_code(error) != "DependencyViolation":
                raise
            # An instance whose launch was interrupted holds the group before any listing shows it.
            _sweep(aws, tag, removed)
        else:
            removed.append(group)
            return
    raise DracoError(f"The security group {group} is still in use. Detach it from whatever else uses it.")
