"""Compressed and archived inputs."""

import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from files_support import load, refusal, write
from hypothesis import given
from hypothesis import strategies as st
from support import qdpd as command
from support import qdpd_json, settings

import qdpd
from qdpd.protocol.errors import InputError
from qdpd.scenarios import files

CSV = b"a,y\n1,2\n3,5\n"


def zipped(content, name="rows.csv", others=(), method=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", method) as archive:
        for other in others:
            archive.writestr(other, b"")
        archive.writestr(name, content)
    return packed.getvalue()


def tarred(content, name="rows.csv"):
    packed, member = io.BytesIO(), tarfile.TarInfo(name)
    member.size = len(content)
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def contents():
    book, sheet, array, arrays = openpyxl.Workbook(), io.BytesIO(), io.BytesIO(), io.BytesIO()
    for row in [1, 2], [3, 5]:
        book.active.append(row)
    book.save(sheet)
    np.save(array, [[1, 2], [3, 5]])
    np.savez(arrays, X=[[1], [3]], y=[2, 5])
    saved = {"xlsx": sheet, "npy": array, "npz": arrays}
    texts = {"csv": CSV, "txt": CSV.decode().encode("utf-16"), "svm": b"2 1:1\n5 1:3\n"}
    return texts | {suffix: stream.getvalue() for suffix, stream in saved.items()}


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": zipped,
    "tar.gz": tarred,
    "TGZ": tarred,
}


@pytest.mark.parametrize("packing", PACKERS)
def test_every_format_in_every_packing(packing):
    for suffix, content in contents().items():
        rows = load(write(PACKERS[packing](content), f"t.{suffix}.{packing}")).problem.shares[0]
        assert (rows.features.tolist(), rows.target.tolist()) == ([[1], [3]], [2, 5]), suffix


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.zip", zipped(CSV, "d/rows [1].csv", ["d/", "__MACOSX/d/._rows.csv", "d/.DS_Store"])),
        ("t.tar", gzip.decompress(tarred(CSV, "./d/rows.csv"))),
        ("t.gz", gzip.compress(CSV[:8], mtime=0) + gzip.compress(CSV[8:], mtime=0)),
    ],
    ids=["system files", "a folder", "joined parts"],
)
def test_archives_as_systems_write_them(name, content):
    assert load(write(content, name)).problem.shares[0].target.tolist() == [2, 5]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        *((f"t.{name}", pack(CSV)[:-9], "damaged or cut short") for name, pack in PACKERS.items()),
        ("t.csv.gz", CSV, "take .gz off its name"),
        ("t.csv", gzip.compress(CSV), "If it is packed"),
        ("t.7z", b"7z\xbc\xaf\x27\x1c", "does not read .7z"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_content_that_is_not_what_its_name_says(name, content, words):
    assert words in refusal(load, write(content, name))


def encrypted():
    content = bytearray(zipped(CSV))
    content[content.index(b"PK\x01\x02") + 8] |= 1
    return bytes(content)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (zipped(CSV, method=zipfile.ZIP_STORED).replace(b"3,5", b"3,6"), "damaged"),
        (encrypted(), "encrypted"),
        (zipped(CSV, others=["README"]), "2 files: 'README', 'rows.csv'"),
        (zipped(b"", "folder/"), "holds no file"),
        (zipped(CSV, method=zipfile.ZIP_BZIP2), "other than Deflate"),
        (zipped(b"\x00\x01", "rows.xls"), "does not read .xls"),
        (zipped(zipped(zipped(zipped(CSV), "a.zip"), "b.zip"), "c.zip"), "packed over 3 times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_archives_that_cannot_be_read(content, words):
    assert words in refusal(load, write(content, "t.zip"))


@pytest.mark.parametrize("packing", ["gz", "bz2", "zip", "tar.gz"])
def test_a_bomb_is_refused_and_never_held(packing, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 2**24)
    monkeypatch.setattr(files, "_KEPT_BYTES", 4)
    assert load(write(PACKERS[packing](CSV), f"t.{packing}")).problem.shares[0].target.tolist() == [2, 5]
    name = write(PACKERS[packing](bytes(2**24 + 1)), f"t.{packing}")
    tracemalloc.start()
    try:
        assert "unpacks to over 16,777,216 bytes" in refusal(load, name)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@given(st.sampled_from(["gz", "bz2", "xz", "zip"]), st.integers(4, 150), st.integers(1, 255))
def test_damage_is_refused_or_harmless(tmp_path_factory, packing, place, flip):
    content = bytearray(PACKERS[packing](CSV))
    content[place % len(content)] ^= flip
    with suppress(InputError):
        rows = load(write(bytes(content), str(tmp_path_factory.getbasetemp() / f"t.{packing}"))).problem.shares[0]
        assert rows.target.tolist() == [2, 5]


@pytest.mark.slow
def test_a_run_on_packed_files_verifies_and_resumes():
    network = {"topology": write(bz2.compress(b"a b\n"), "net.txt.bz2")}
    problem = {"cost": "least-squares", "data": write(gzip.compress(b"2 1:1\n5 1:3\n0\n", mtime=0), "rows.2024.svm.gz")}
    qdpd.run(network=network, problem=problem, stop={"rounds": 20, "tolerance": 0}, engine="memory", out="run")
    Path(problem["data"]).unlink()
    command("inspect", "run", "--verify")
    resumed = qdpd_json("resume", "run", "--engine", "memory", *settings(stop__rounds=5000, stop__tolerance=1e-8))
    assert resumed["status"] == "converged"
