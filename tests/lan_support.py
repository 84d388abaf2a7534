"""Small LANs made of network namespaces, and a coordinator with the commands that join it."""

import json
import re
import shutil
import signal
import subprocess
import uuid
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from support import qdpd_json, wait_until

from qdpd.protocol.control.tokens import Token
from qdpd.store.log.wire_log import WireLog


def need(*tools):
    if absent := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"{absent[0]} is not installed")


class Host:
    """A network namespace. Nothing in it has a route to this machine's own network."""

    def __init__(self):
        need("ip")
        self.name, self.address = f"qdpd-{uuid.uuid4().hex[:10]}", None
        made = subprocess.run(["ip", "netns", "add", self.name], capture_output=True, text=True)
        if made.returncode:
            pytest.skip(f"network namespaces cannot be made here: {made.stderr.strip()}")
        self.prefix = ("ip", "netns", "exec", self.name)

    def run(self, command):
        done = subprocess.run([*self.prefix, *command.split()], capture_output=True, text=True, timeout=30)
        if any(lack in done.stderr for lack in ("Unknown device type", "qdisc kind is unknown")):
            pytest.skip(f"this kernel cannot do `{command}`")
        assert done.returncode == 0, done.stderr
        return done.stdout

    def cable(self, device, other, other_device):
        self.run(f"ip link add name {device} type veth peer name {other_device} netns {other.name}")
        self.run(f"ip link set {device} up")
        other.run(f"ip link set {other_device} up")

    def drop(self, rule):
        """Counts and drops the packets that come in and match."""
        need("nft")
        self.run("nft add table ip test")
        self.run("nft add chain ip test input { type filter hook input priority 0 ; }")
        self.run(f"nft add rule ip test input {rule} counter drop")

    def dropped(self):
        return sum(map(int, re.findall(r"counter packets (\d+)", self.run("nft list ruleset"))))

    def carried(self, device):
        """Bytes in and out so far."""
        counts = json.loads(self.run(f"ip -json -statistics link show {device}"))[0]["stats64"]
        return counts["rx"]["bytes"] + counts["tx"]["bytes"]

    def shape(self, device, rate, burst=512):
        """The bucket holds one handshake packet, so it cannot hide a link that is too slow."""
        need("tc")
        self.run(f"tc qdisc replace dev {device} root tbf rate {round(rate)}bit burst {burst} limit 100000")


class Lan:
    def __init__(self):
        self._hosts, self._hub = [], None

    def alone(self):
        self._hosts.append(host := Host())
        host.run("ip link set lo up")
        # IPv6 announces itself on every new interface, which would load a slow link.
        if Path("/proc/sys/net/ipv6").exists():
            host.run("sysctl -q net.ipv6.conf.default.disable_ipv6=1")
        return host

    def host(self):
        """Another machine on the switch, with the interface eth0."""
        if self._hub is None:
            self._hub = self.alone()
            self._hub.run("ip link add name switch up type bridge")
        host, number = self.alone(), len(self._hosts) - 1
        host.address = f"10.77.0.{number}"
        host.cable("eth0", self._hub, f"port{number}")
        self._hub.run(f"ip link set port{number} master switch")
        host.run(f"ip address add {host.address}/24 dev eth0")
        return host

    @property
    def switch(self):
        return self._hub

    def ring(self, size, rate):
        """Machines with a slow cable to each neighbour. Returns each, with its address on those cables."""
        hosts = [(self.host(), f"10.78.0.{number}") for number in range(1, size + 1)]
        for host, address in hosts:
            host.run(f"ip address add {address}/32 dev lo")
        for left, right in zip(hosts, hosts[1:] + hosts[:1], strict=True):
            left[0].cable("next", right[0], "previous")
            for (host, own), device, (_, far) in ((left, "next", right), (right, "previous", left)):
                host.run(f"ip route add {far} dev {device} src {own}")
                host.shape(device, rate)
        return hosts

    def remove(self):
        for host in self._hosts:
            subprocess.run(["ip", "netns", "delete", host.name], check=False)


@contextmanager
def make_lan():
    lan = Lan()
    try:
        yield lan
    finally:
        lan.remove()


class Meeting:
    """`qdpd coordinator` or `qdpd resume`, with its token in a file. With no host, it is on loopback."""

    def __init__(self, commands, *arguments, host=None, listen=None, name="run"):
        self._commands, self.folder, self.token_file = commands, Path(name), Path(f"{name}.token")
        self.token_file.unlink(missing_ok=True)
        out = () if arguments[0] == "resume" else ("--out", name)
        listen = listen or ("0.0.0.0:5555" if host else "127.0.0.1:0")
        options = (*out, "--listen", listen, "--token-file", self.token_file, "--json")
        self.coordinator = commands.qdpd(*arguments, *options, prefix=host.prefix if host else ())

    @property
    def token(self):
        wait_until(lambda: self.token_file.exists() or self.coordinator.poll() is not None)
        assert self.token_file.exists(), self.coordinator.err
        return Token.parse(self.token_file.read_text())

    def join(self, *arguments, host=None, **options):
        words = ("agent", "--token-file", self.token_file, *arguments)
        return self._commands.qdpd(*words, prefix=host.prefix if host else (), **options)

    def wait_for(self, text):
        wait_until(lambda: text in self.coordinator.err or self.coordinator.poll() is not None)
        assert text in self.coordinator.err

    def wait_for_rounds(self):
        """Until the wire log has grown and a checkpoint is on the disk."""
        log = self.folder / "wire.log"
        wait_until(lambda: (self.folder / "checkpoint.bin").exists() or self.coordinator.poll() is not None)
        size = log.stat().st_size
        wait_until(lambda: log.stat().st_size > size + 2000 or self.coordinator.poll() is not None)
        assert self.coordinator.poll() is None, self.coordinator.err

    def result(self, *agents, code=0):
        summary = json.loads(self.coordinator.ends_with(code).out)
        for agent in agents:
            agent.ends_with(code)
        return summary


def epochs():
    """What the wire log in `run` says so far of each epoch's agents and links."""
    return WireLog(Path("run/wire.log")).epochs()


@cache
def local_run(*arguments):
    """The summary of the same scenario with no socket at all."""
    with TemporaryDirectory() as folder:
        return qdpd_json("run", *arguments, "--engine", "memory", "--out", Path(folder, "run"))


@contextmanager
def capturing(commands, host, file, *options):
    """Runs tcpdump in a namespace until the block has ended and all its packets are in the file."""
    need("tcpdump")
    words = ("tcpdump", "-n", "-U", "--immediate-mode", "-B", "65536", "-Z", "root", "-w", file, *options)
    tcpdump = commands.other(*host.prefix, *words)
    wait_until(lambda: "listening on" in tcpdump.err or tcpdump.poll() is not None)
    if tcpdump.poll() is not None:
        pytest.skip(f"tcpdump cannot capture here: {tcpdump.err}")
    yield
    sizes = []
    wait_until(lambda: sizes.append(Path(file).stat().st_size) or sizes[-15:].count(sizes[-1]) == 15)
    tcpdump.send_signal(signal.SIGINT)
    assert "\n0 packets dropped by kernel" in tcpdump.ends_with(0).err
