"""Starts jobs on the local hosts and on the local SLURM cluster, and reads what they leave."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples" / "cluster"
RIGGED = Path(__file__).with_name("rigged.py")
RELEASED_SBATCH = Path(__file__).with_name("released.sbatch")

EPOCHS = ("--epochs", "3")
STEPS_PER_EPOCH = 12
STEPS = 3 * STEPS_PER_EPOCH


def environment(**extra: str) -> dict[str, str]:
    """Return the variables of a user who has this Python environment active."""
    return os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "HOSTS_LOCAL_NAME": "draco",
        "OMP_NUM_THREADS": "1",
        **extra,
    }


class Run:
    """A job's working directory, which holds ``train.py``, the logs and the ranks' records."""

    def __init__(self, folder: Path, script: Path = RIGGED) -> None:
        self.folder = folder
        self.alive: Callable[[], bool] = lambda: False
        (folder / "train.py").symlink_to(script)

    @property
    def log(self) -> str:
        return "".join(path.read_text() for path in sorted(self.folder.glob("*.out")))

    def wait_until(self, condition: Callable[[], object]) -> None:
        """Wait, and fail as soon as the job has ended without the condition. The test's timeout bounds the rest."""
        while not condition():
            assert self.alive() or condition(), f"The job ended early:\n{self.log}"
            time.sleep(0.2)

    def records(self, kind: str) -> dict[int, dict]:
        paths = self.folder.glob(f"{kind}-*.json")
        return {int(path.stem.rpartition("-")[2]): json.loads(path.read_text()) for path in paths}

    def wait_for(self, kind: str, ranks: int = 6) -> dict[int, dict]:
        self.wait_until(lambda: len(self.records(kind)) >= ranks)
        return self.records(kind)

    def release(self, step: int) -> None:
        (self.folder / f"go-{step}").touch()

    def final(self, field: str) -> set:
        """Return the values that the ranks ended with."""
        return {record[field] for record in self.records("end").values()}

    def events(self) -> list[dict]:
        texts = [path.read_text() for path in self.folder.rglob("draco-faults.jsonl")]
        return [json.loads(line) for text in texts for line in text.split("\n")[:-1]]

    def named(self, kind: str) -> set[int]:
        return {event["rank"] for event in self.events() if event["kind"] == kind}

    def suspects(self) -> set[tuple[int, str]]:
        """Return the ranks and hosts that the event lines accuse. A spoiled or absent lane accuses nobody."""
        return {
            (each["rank"], each["host"]) for each in self.events() if each["kind"] not in ("lane", "lost", "joined")
        }

    def kill(self, ranks: Iterable[int], step: int, with_parent: bool = False) -> None:
        """Kill ranks before a step, and let the others go on."""
        paused = self.wait_for(f"paused-{step}")
        for field in ("parent", "pid") if with_parent else ("pid",):
            for rank in ranks:
                with suppress(ProcessLookupError):  # SLURM ends a step's processes once its tasks are gone
                    os.kill(paused[rank][field], signal.SIGKILL)
        self.release(step)

    def let_return(self, ranks: Iterable[int], step: int) -> None:
        """Hold the job before a step until killed ranks run again."""
        self.wait_until(lambda: all(len(list(self.folder.glob(f"start-{rank}.*"))) > 1 for rank in ranks))
        self.release(step)


def outcome(log: str) -> tuple[int, float, str]:
    """Return the step, the accuracy and the digest of the weights that the example prints last."""
    found = re.search(r"Finished: step (\d+), accuracy ([\d.]+), weights (\w+)", log)
    assert found, log
    return int(found[1]), float(found[2]), found[3]


def assert_same_bits(run: Run, clean_run: Run) -> None:
    """All six ranks have ended with the clean run's weights, BatchNorm statistics and synced loss."""
    records = run.records("end")
    assert len(records) == 6
    assert outcome(run.log) == outcome(clean_run.log)
    assert (run.final("last_step"), run.final("weights")) == ({STEPS}, {outcome(clean_run.log)[2]})
    assert run.final("loss") == set(map(float, re.findall(r"epoch's loss: (\S+)", clean_run.log)))
    assert all(record["buffers"] == records[rank % 2]["buffers"] for rank, record in records.items())
    ours, theirs = (torch.load(next(each.folder.rglob("last.ckpt")))["state_dict"] for each in (run, clean_run))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


class Slurm:
    """Submits the example's ``train.sbatch``, unchanged."""

    def __init__(self) -> None:
        self._jobs: list[str] = []

    @staticmethod
    def is_up() -> bool:
        settings = Path(os.environ.get("SLURM_CONF", ""))
        # Never submit to a cluster that other people use.
        return settings.is_file() and "SlurmctldHost=hub\n" in settings.read_text() and bool(shutil.which("sbatch"))

    def command(self, *words: str, folder: Path | None = None) -> str:
        done = subprocess.run(words, cwd=folder, env=environment(), capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(
        self, run: Run, *arguments: str, options: tuple[str, ...] = (), file: Path = EXAMPLES / "train.sbatch"
    ) -> str:
        words = ("sbatch", "--parsable", *options, str(file), *EPOCHS, *arguments)
        job = self.command(*words, folder=run.folder)
        self._jobs.append(job)
        run.alive = lambda: self.field(job, "JobState") not in ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")
        return job

    def field(self, job: str, name: str) -> str:
        return re.findall(rf"\b{name}=(\S+)", self.command("scontrol", "show", "job", job))[0]

    def finish(self, run: Run, job: str) -> str:
        """Wait for the job's end, and return its state."""
        run.wait_until(lambda: not run.alive())
        return self.field(job, "JobState")

    @contextmanager
    def down(self, node: str) -> Iterator[None]:
        """Take a node out of the cluster, as SLURM does with one that has stopped answering."""
        self.command("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=test")
        try:
            yield
        finally:
            # RESUME is refused if the node has answered and come back by itself.
            self.command("scontrol", "update", f"NodeName={node}", "State=IDLE")

    def close(self) -> None:
        for job in self._jobs:
            self.command("scancel", "--quiet", job)


class Hosts:
    """Runs commands on ``node0`` to ``node2``, and on the ``hub`` that joins them."""

    def __init__(self, tools: Path) -> None:
        self._tool = str(tools / "hosts-local")
        self._processes: list[subprocess.Popen] = []

    def is_up(self) -> bool:
        return subprocess.run([self._tool, "run", "2", "true"], env=environment(), capture_output=True).returncode == 0

    def start(self, run: Run, host: int | str, *words: str, **variables: str) -> subprocess.Popen:
        with (run.folder / f"{host}.out").open("a") as log:
            process = subprocess.Popen(
                [self._tool, "run", str(host), *words],
                cwd=run.folder,
                env=environment(**variables),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
            )
        self._processes.append(process)
        return process

    def torchrun(self, run: Run, *arguments: str, hosts=(0, 1, 2), ranks=2, **variables: str) -> list[subprocess.Popen]:
        """Start the example's ``torchrun.sh``, unchanged, on some or all hosts of a job of three."""
        words = (str(EXAMPLES / "torchrun.sh"), "node0", "3", str(ranks), *EPOCHS, *arguments)
        agents = [self.start(run, host, *words, **variables) for host in hosts]
        run.alive = lambda: all(agent.poll() is None for agent in agents)
        return agents

    def host_sh(self, run: Run, *arguments: str, **variables: str) -> list[subprocess.Popen]:
        """Start the example's ``host.sh``, unchanged, on three hosts."""
        words = (str(EXAMPLES / "host.sh"), "node0,node1,node2", "2", "python", "train.py", *EPOCHS, *arguments)
        launchers = [self.start(run, host, *words, **variables) for host in range(3)]
        run.alive = lambda: all(launcher.poll() is None for launcher in launchers)
        return launchers

    @contextmanager
    def unplugged(self, host: int) -> Iterator[None]:
        """Take a host's link down at the hub, so that no connection is closed."""
        port = [self._tool, "run", "hub", "ip", "link", "set", f"port{host}"]
        subprocess.run([*port, "down"], env=environment(), check=True)
        try:
            yield
        finally:
            subprocess.run([*port, "up"], env=environment(), check=True)

    def traffic(self, host: int) -> int:
        """Return the bytes that have crossed a host's link, both ways together."""
        counters = subprocess.check_output([self._tool, "bytes", str(host)], env=environment(), text=True)
        return sum(map(int, counters.split()))

    def close(self) -> None:
        for process in self._processes:
            process.terminate()
        for process in self._processes:
            process.wait(timeout=60)
