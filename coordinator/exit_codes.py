"""The exit codes of the commands and of agent processes."""

BAD_INPUT, NOT_CONVERGED, FAILED, INTERRUPTED = 2, 3, 4, 130


def exit_code(status: str, tolerance: float) -> int:
    """Returns a status's exit code. The time limit counts as success, and so does the round limit at tolerance 0."""
    if status in ("converged", "time-limit") or (status == "round-limit" and tolerance == 0):
        return 0
    return {"failed": FAILED, "interrupted": INTERRUPTED}.get(status, NOT_CONVERGED)
