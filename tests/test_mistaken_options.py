"""An option that was given by mistake harms nothing, and the advice for it can be followed."""

from pathlib import Path

import pytest
from support import qdpd

from qdpd.protocol.control.tokens import Token

LISTEN = "coordinator", "dispatch", "--listen", "127.0.0.1:0", "--join-timeout", 0.1, "--token-file", "file"


@pytest.mark.slow
@pytest.mark.parametrize("content", [b"my only copy\n", b"\xff\xfe\x00"])
def test_a_short_file_that_is_no_token_is_kept(content):
    Path("file").write_bytes(content)
    assert "exists and holds no token" in qdpd(*LISTEN, code=2).stderr
    assert Path("file").read_bytes() == content


@pytest.mark.slow
@pytest.mark.parametrize("content", ["", Token(("127.0.0.1",), 1, bytes(32), None).text() + "\n"], ids=["empty", "old"])
def test_an_empty_file_or_an_old_token_is_replaced(content):
    Path("file").write_text(content)
    assert "0 of 6 agents have joined" in qdpd(*LISTEN, code=4).stderr
    assert Token.parse(Path("file").read_text()).secret != bytes(32)


@pytest.mark.slow
def test_the_advice_for_an_empty_range_of_rounds_is_a_range():
    qdpd("run", "paper", "--engine", "memory", "--out", "run", "--set", "stop.rounds=5", code=3)
    assert "Write 0:1." in qdpd("inspect", "run", "--rounds", ":0", code=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize(("host", "is_told"), [("127.1", True), ("127.0.0.1", False), ("localhost", False)])
def test_a_name_that_turns_out_to_be_loopback_is_pointed_out(host, is_told):
    done = qdpd("coordinator", "dispatch", "--listen", f"{host}:0", "--join-timeout", 0.1, code=4)
    assert ("no other machine can reach" in done.stderr) == is_told
