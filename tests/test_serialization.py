"""A record that is encoded in pieces has the bytes that msgpack gives it, and its long values are not copied."""

import tracemalloc

import numpy as np
import pytest

from qdpd.protocol.serialization import encode, encode_in_chunks
from qdpd.store.log.bodies import Checkpoint, Snapshot
from qdpd.store.log.records import Kind, LogReader, LogWriter


@pytest.mark.parametrize("size", [0, 1, 2**13 - 1, 2**13, 2**16 - 1, 2**16, 2**16 + 1])
def test_pieces_join_to_the_same_bytes(size):
    rng = np.random.default_rng(size)
    table = rng.random((size, 3))
    arrays = {"whole": table, "column": table[:, 1], "swapped": table.astype(">f8"), "flags": table[:, 0] > 0.5}
    record = {"states": [rng.bytes(size), b"", None, rng.bytes(size)], "inner": arrays, 7: 2**80, "data": bytes(size)}
    for value in (record, [record], table):
        assert b"".join(encode_in_chunks(value)) == encode(value)


def test_a_long_record_is_written_without_a_copy(tmp_path):
    x = np.random.default_rng(0).random((4, 100_000))
    checkpoint = Checkpoint(states=[row.tobytes() for row in x], last=Snapshot(0, x, x[0], x))
    writer = LogWriter(tmp_path / "log")
    tracemalloc.start()
    writer.append(Kind.CHECKPOINT, checkpoint)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    writer.close()
    [entry] = LogReader(tmp_path / "log").entries()
    assert entry.is_intact
    assert entry.data == encode(checkpoint)
    assert entry.end == writer.size
    assert peak < x[0].nbytes
