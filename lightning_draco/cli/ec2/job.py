"""What the user asked for, checked before AWS hears of it."""

import ast
import re
from dataclasses import dataclass
from pathlib import Path


def check_name(name: str) -> None:
    """Refuse a cluster name that can't be part of a role's name, or that EC2's filters would read as a pattern."""
    if not re.fullmatch(r"[a-z0-9][a-z0-9-]{0,31}", name):
        raise ValueError(
            f"The cluster name {name!r} must be 1 to 32 lower-case letters, digits and hyphens, such as 'digits-1'."
        )


@dataclass(frozen=True, kw_only=True)
class Job:
    """A training script and the instances to run it on. ``draco-ec2 up --help`` describes each field."""

    name: str
    script: Path
    source: Path
    instance_type: str
    arguments: tuple[str, ...] = ()
    nodes: int = 3
    processes: int | None = None
    requirements: Path | None = None
    bucket: str | None = None
    read_buckets: tuple[str, ...] = ()
    image: str | None = None
    python: str | None = None
    subnet: str | None = None
    placement_group: str | None = None
    disk_gb: int = 200
    max_restarts: int = 3
    join_timeout: int = 1800
    finish_timeout: int = 1800
    keep_running: bool = False
    allow_two_nodes: bool = False

    def __post_init__(self) -> None:
        check_name(self.name)
        problems = []
        for option, value, least in (
            ("--nodes", self.nodes, 1),
            ("--processes", self.processes, 1),
            ("--disk-gb", self.disk_gb, 1),
            ("--max-restarts", self.max_restarts, 0),
            ("--join-timeout", self.join_timeout, 1),
            ("--finish-timeout", self.finish_timeout, 1),
        ):
            if value is not None and value < least:
                problems.append(f"{option} must be at least {least}, not {value}.")
        if self.nodes == 2 and not self.allow_two_nodes:
            problems.append(
                "Two instances can't outvote a faulty one, or outlive a lost one: that takes --nodes 3. If your script"
                " counts faulty ranks and not hosts, pass --allow-two-nodes."
            )
        if not self.script.is_file():
            problems.append(f"The script {self.script} is not a file.")
        elif not self.script.resolve().is_relative_to(self.source.resolve()):
            problems.append(f"The script {self.script} is outside {self.source}. Pass a --source that contains it.")
        elif reason := _why_not_python(self.script):
            problems.append(f"The script {self.script} is not a Python file: {reason}. It is run as `python SCRIPT`.")
        if self.requirements is not None and not self.requirements.is_file():
            problems.append(f"--requirements {self.requirements} is not a file.")
        if self.requirements is not None and self.python is not None:
            problems.append("Nothing is installed with --python. Leave out --requirements or --python.")
        for bucket in (self.bucket, *self.read_buckets):
            if bucket is not None and not re.fullmatch(r"[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]", bucket):
                problems.append(f"{bucket!r} is not a bucket's name. Give the name alone, without s3:// or a path.")
        if problems:
            raise ValueError("\n".join(problems))

    @property
    def script_in_source(self) -> str:
        """The script's path from the source folder, which is the working directory on the instances."""
        return self.script.resolve().relative_to(self.source.resolve()).as_posix()


def _why_not_python(script: Path) -> str | None:
    with script.open("rb") as file:
        first_line = file.readline(256)
    # A notebook, a configuration file or a shell command can happen to be valid Python.
    if script.suffix != ".py" and not re.match(rb"#!.*python", first_line):
        return "its name doesn't end in .py"
    try:
        ast.parse(script.read_bytes(), script.name)
    except (SyntaxError, ValueError) as error:
        return str(error)
    return None
