"""The coordinator's control socket, which admits agents and watches whether they are still alive."""
