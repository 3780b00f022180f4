"""The package's run-time error."""


class DracoError(RuntimeError):
    """Training can't go on safely. A bad argument raises ``ValueError`` or ``TypeError`` instead."""
