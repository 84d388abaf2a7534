"""Writes an input file into the test's scratch folder, and reads it as a scenario would."""

import re
import tomllib
from pathlib import Path

import pytest

from qdpd.protocol.errors import InputError
from qdpd.scenarios.inputs import load_inputs
from qdpd.scenarios.loading import Source


def write(content, name="t.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def load(data, agents=1, **problem):
    network = {"topology": "path", "agents": agents}
    return load_inputs(Source(tables={"network": network, "problem": {"cost": "huber", "data": data, **problem}}))


def refusal(read, *arguments, **keys):
    with pytest.raises(InputError) as caught:
        read(*arguments, **keys)
    return str(caught.value)


def advice(message):
    """Each setting that a message spells out, as a dict of one key."""
    settings = re.findall(r'\b(?:problem|network)\.(\w+ = (?:\[.*?\]|"[^"]*"|\w+))', message)
    return [tomllib.loads(setting) for setting in settings]
