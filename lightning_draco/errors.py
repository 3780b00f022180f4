"""The package's run-time error."""


class DracoError(RuntimeError):
    """Training can't go on safely. A bad argument raises ``ValueError`` or ``TypeError`` instead."""


class Absent(SystemExit):
    """This rank is out of a job that goes on without it. If it can't come back, it ends, as its weights are stale."""

    def __init__(self) -> None:
        super().__init__(0)
