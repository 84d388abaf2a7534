"""`qdpd export --c`, and what it writes: built, fuzzed, and run beside Python nodes on a host and on a Cortex-M3."""

import json
import os
import re
import shlex
import signal
import struct
import subprocess
from ctypes import c_char_p
from pathlib import Path

import pytest
from bus_support import Bus
from firmware_support import STATUSES, STRICT, bus_plan, library, require, run
from networks_support import outputs, price
from support import ROOT, wait_until
from support import qdpd as command

import qdpd
from qdpd.agent.firmware.export import export_c

slow = pytest.mark.slow
SANITIZED = [*STRICT, "-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
PATIENT = {"burst": 4.0}
"""This lengthens the timeout to 7 s, so that a loaded machine does not pass for a silent node."""


def exported(plan=None, **saving):
    require("cc", "make")
    (plan or bus_plan("dispatch")).save("plan.json", **saving)
    export_c(qdpd.Plan.load("plan.json"), Path("unit"))


def make():
    run("make", "-C", "unit", f"CFLAGS={' '.join(SANITIZED)}")


def lines(process):
    return [json.loads(line) for line in process.out.split("\n")[:-1]]


def python_node(commands, agent, *more, **options):
    return commands.qdpd("node", "plan.json", "--id", agent, "--device", f"bus{agent}", "--json", *more, **options)


@slow
def test_three_c_nodes_and_three_python_nodes_on_a_noisy_bus_stop_at_the_right_price(commands):
    require("cc", "make")
    bus_plan("dispatch", link=PATIENT).save("plan.json")
    assert "make -C unit" in command("export", "plan.json", "--c", "unit").stdout
    make()
    with Bus(damage=0.002) as bus:
        nodes = [commands.other("unit/node", i, f"bus{i}") if i % 2 else python_node(commands, i) for i in range(1, 7)]
        shown = [lines(node.ends_with(0, 500)) for node in nodes]
    assert bus.damaged > 5
    for own, output in zip(shown, outputs(price()), strict=True):
        assert (own[0]["status"], own[-1]["status"]) == ("starting", "settled")
        assert list(own[-1]) == ["status", "round", "x", "output", "silent", "problem"]
        assert (own[-1]["x"][0], own[-1]["output"]) == pytest.approx((price(), output), rel=1e-7)


@slow
def test_firmware_on_a_cortex_m3_follows_the_demand_with_python_nodes_and_is_small(commands):
    require("arm-none-eabi-gcc", "qemu-system-arm")
    exported(bus_plan("dispatch", link=PATIENT))
    Path("examples").symlink_to(ROOT / "examples")
    guide = (ROOT / "docs/firmware.md").read_text("utf-8").replace("\\\n", "")
    build, emulate = map(shlex.split, re.findall(r"^\$ (.*)", guide, re.MULTILINE))
    run(*build, "-Wall", "-Wextra", "-Werror")
    sections = {
        name: int(size)
        for name, size in re.findall(r"^\.(\w+) +(\d+)", run("arm-none-eabi-size", "-A", "unit.elf"), re.M)
    }
    flash, static = sum(sections.get(name, 0) for name in ("init", "text", "data")), sections["data"] + sections["bss"]
    stack_top = int(re.search(r"(\w+) \w __stack$", run("arm-none-eabi-nm", "unit.elf"), re.MULTILINE)[1], 16)

    def has_settled(demand):
        status, bits = (re.findall(r"(\d) (\w{16})\n", board.out) or [(0, 16 * "0")])[-1]
        last = [(lines(node) or [{"status": None}])[-1] for node in nodes]
        last.insert(0, {"status": STATUSES[int(status)], "output": struct.unpack(">d", bytes.fromhex(bits))[0]})
        made = [line["output"] for line in last if line["status"] == "settled"]
        return made == pytest.approx(outputs(price(demand)).tolist(), rel=1e-6)

    with Bus():
        emulate[emulate.index("/dev/ttyUSB0")] = os.readlink("bus1")
        emulate[emulate.index("stdio")] = "mon:stdio"
        board = commands.other(*emulate, stdin=subprocess.PIPE, bufsize=0)
        nodes = [python_node(commands, i, "--follow", stdin=subprocess.PIPE, bufsize=0) for i in range(2, 7)]
        wait_until(lambda: has_settled(283.4), 280)
        board.stdin.write(b"320\n")
        for node in nodes:
            node.stdin.write(b'{"demand": 320}\n')
        wait_until(lambda: has_settled(320), 280)
        # Ctrl-A c opens QEMU's monitor. Memory starts as zeros, so the stack has reached its lowest other byte.
        board.stdin.write(b'\x01cmemsave %d 2048 "stack.bin"\nquit\n' % (stack_top - 2048))
        board.ends_with(0)
    stack = len(Path("stack.bin").read_bytes().lstrip(b"\0"))
    print(f"flash {flash}, static RAM {static}, stack {stack}")
    assert flash <= 16 * 1024 and static <= 1024 and 0 < stack <= 1024


@slow
def test_the_receive_path_survives_a_fuzzer_under_the_sanitizers():
    exported()
    run("cc", *SANITIZED, "-O1", "-Iunit", ROOT / "tests/firmware/fuzz.c", "-o", "fuzz", "-lm")
    for seed in 1, 2:
        assert list(map(float, run("./fuzz", seed).split())) == pytest.approx(6 * [price()], rel=1e-7)


@slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("cc -std=c99 -ffast-math", "-ffast-math"),
        ("cc -std=c99 -U__DBL_MANT_DIG__ -D__DBL_MANT_DIG__=24", "64-bit doubles"),
        ("cc -std=c99 -U__FLT_EVAL_METHOD__ -D__FLT_EVAL_METHOD__=2", "excess precision"),
        ("M7 -std=gnu11", "fused multiply-add"),
        ("M7 -std=c99 -ffp-contract=fast", "fused multiply-add"),
        ("M7 -std=c99", None),
    ],
)
def test_arithmetic_that_would_decode_differently_does_not_compile(flags, message):
    words = flags.replace("M7", "arm-none-eabi-gcc -specs=picolibc.specs -mcpu=cortex-m7 -mfloat-abi=hard").split()
    require(words[0])
    exported()
    done = subprocess.run([*words, "-O1", "-S", "unit/qdpd.c"], capture_output=True, text=True)
    if message:
        assert done.returncode and message in done.stderr
    else:
        assembly = Path("qdpd.s").read_text()
        assert "vmul.f64" in assembly and not re.search(r"\bvfn?m[as]", assembly)


@slow
def test_the_node_has_no_global_state_and_calls_nothing_that_allocates_or_does_io():
    exported()
    run("cc", *STRICT, "-fno-stack-protector", "-c", "unit/qdpd.c")
    symbols = re.findall(r" (\w) (\S+)$", run("nm", "qdpd.o"), re.MULTILINE)
    assert {kind for kind, _ in symbols} <= set("TtRrU")
    assert {name for kind, name in symbols if kind == "U"} <= {"memcmp", "memcpy", "memset", "sqrt"}


COST_C = """#include "qdpd.h"
bool init_with_own_cost(qdpd_node *node, int agent) {
    return qdpd_init_generator(node, agent, &(qdpd_generator){.c2 = 0.01 * agent, .c1 = 2, .pmax = 10});
}
"""


@slow
def test_a_private_plan_takes_its_costs_from_cost_c_and_an_impossible_demand_ends_with_code_3(commands):
    exported(bus_plan("dispatch", link={"rate": 115200}), private=True)
    assert "0.00375" not in Path("unit/qdpd_plan.h").read_text()
    assert "Write cost.c" in subprocess.run(["make", "-C", "unit"], capture_output=True, text=True).stderr
    Path("unit/cost.c").write_text(COST_C)
    make()
    with Bus(baud=115200):
        for node in [commands.other("unit/node", i, f"bus{i}") for i in range(1, 7)]:
            last = lines(node.ends_with(3, 500))[-1]
            assert (last["status"], last["output"]) == ("infeasible", 10) and last["problem"] in node.err


@slow
def test_the_host_program_says_what_is_wrong_with_its_arguments_and_its_port(commands):
    exported()
    make()
    with Bus() as bus:
        first, second = (commands.other("unit/node", i, f"bus{i}") for i in (1, 2))
        wait_until(lambda: first.out and second.out)
        for words, message in {
            "": "Give an agent's number",
            "7 bus3": "no such agent",
            "1x bus3": "no such agent",
            "3 none": "No such file",
            "3 plan.json": "not a serial port",
            "3 bus1": "busy",
        }.items():
            refused = commands.other("unit/node", *words.split()).ends_with(2)
            assert message in refused.err and lines(refused) == [
                {"status": "bad-input", "message": refused.err.strip()}
            ]
        second.send_signal(signal.SIGINT)
        second.ends_with(130)
        bus.unplug = 1
        assert "stopped working" in first.ends_with(4).err


@slow
def test_names_stay_text():
    names = ['"}; int x; /*', "*/ #error\n\\", "Köln ??/", "%n\t{{ 1 }}7"]
    plan = bus_plan(network={"topology": "path", "agents": 4}, problem={"cost": lambda agent: lambda x: x - agent})
    plan.names = names
    assert [name.decode() for name in (c_char_p * 4).in_dll(library(plan), "names")] == names


@pytest.mark.parametrize(
    "tables",
    [
        {"link": {"medium": "udp"}, "algorithm": {"name": "admm"}, "quantizer": {"range": "learned"}},
        {"quantizer": {"range": "none"}},
        {"quantizer": {"range": "geometric", "levels": 5}},
        {"quantizer": {"packing": "prefix"}, "algorithm": {"dual_start": "paper"}},
        {"link": {"wait": False}},
        {"network": {"availability": 0.9}},
    ],
    ids=str,
)
def test_a_refusal_names_the_keys_that_make_the_plan_exportable(tables):
    with pytest.raises(qdpd.InputError) as refusal:
        export_c(bus_plan("dispatch", **tables), Path("unit"))
    assert not Path("unit").exists()
    for table, key, value in re.findall(r"--set (\w+)\.(\w+)=(\w+)", str(refusal.value)):
        tables = tables | {table: tables.get(table, {}) | {key: {"true": True, "1": 1, "4": 4}.get(value, value)}}
    assert export_c(bus_plan("dispatch", **tables), Path("unit"))


@slow
@pytest.mark.parametrize(
    ("scenario", "tables", "message"),
    [
        ("dispatch", {"link": {"max_packet": 7}}, "without link.max_packet"),
        ("dispatch", {"event": [{"round": 9, "demand": 300}]}, "without events"),
        ("diabetes", {"problem": {"l1": 0.1}}, "without problem.l1"),
        ("diabetes", {"quantizer": {"levels": 2**24}}, "fits in 59 bytes"),
        ("diabetes", {"network": {"agents": 63}}, "2 to 62 agents"),
        ("grid", {}, "not coupled"),
    ],
)
def test_a_plan_that_no_key_mends_is_refused_with_its_cause(scenario, tables, message):
    with pytest.raises(qdpd.InputError, match=message):
        export_c(bus_plan(scenario, **tables), Path("unit"))


def test_a_piecewise_linear_cost_is_refused():
    rows = ["c2,c1,pmin,pmax,p1,cost1,p2,cost2,p3,cost3", *2 * ["0.01,0,0,50,0,0,20,40,50,160"]]
    Path("units.csv").write_text("\n".join(rows))
    plan = bus_plan("dispatch", network={"topology": "path", "agents": 2}, problem={"data": "units.csv", "demand": 60})
    with pytest.raises(qdpd.InputError, match="piecewise-linear"):
        export_c(plan, Path("unit"))


def test_an_export_replaces_only_its_own_header():
    export_c(bus_plan("dispatch"), Path("unit"))
    Path("unit/cost.c").write_text(COST_C)
    export_c(plan := bus_plan("dispatch", link={"rate": 19200}), Path("unit"))
    assert "QDPD_BAUD 19200" in Path("unit/qdpd_plan.h").read_text() and Path("unit/cost.c").read_text() == COST_C
    for name in "Makefile", "qdpd_plan.h":
        Path(name).write_text("mine")
        with pytest.raises(qdpd.InputError, match=f"{name} exists"):
            export_c(plan, Path())
        assert Path(name).read_text() == "mine" and not Path("qdpd.c").exists()
        Path(name).unlink()
    with pytest.raises(qdpd.InputError, match="Cannot write"):
        export_c(plan, Path("unit/cost.c"))
