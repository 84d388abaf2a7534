"""The exit codes of the commands and of agent processes."""

BAD_INPUT, NOT_CONVERGED, FAILED, INTERRUPTED = 2, 3, 4, 130


def exit_code(status: str, tolerance: float) -> int:
    """Reaching a limit counts as success if the limit is one of time, or if no tolerance was asked for."""
    if status in ("converged", "time-limit") or (status == "round-limit" and tolerance == 0):
        return 0
    return {"failed": FAILED, "interrupted": INTERRUPTED}.get(status, NOT_CONVERGED)
