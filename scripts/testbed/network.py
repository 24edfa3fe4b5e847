"""A slow cluster on one machine: hosts in network namespaces, on rate-limited links to a bridge."""

import ctypes
import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
# Only ever seen inside the sandbox, which has no link to any other network.
SUBNET = "10.77.0"
SWITCH = f"{SUBNET}.254"
SANDBOX_MARK = "ATTN2D_TESTBED_SANDBOX"
MTU_BYTES = 9000
MAX_HOSTS = 32
BURST_BYTES = 20_000
CLONE_NEWUTS, CLONE_NEWNET = 0x04000000, 0x40000000


def enter_sandbox(*more_tools: str) -> None:
    """Runs this program again in new network, mount and process namespaces, and exits as it does.

    The kernel removes every host, link, mount and process in there when that run or this process
    ends, even by SIGKILL. So there is nothing to clean up.
    """
    if os.getpid() == 1 and SANDBOX_MARK in os.environ:
        return
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    missing = [t for t in ("setpriv", "unshare", "ip", "tc", *more_tools) if not shutil.which(t)]
    if missing:
        raise SystemExit(f"the test bed needs {', '.join(missing)}: see docs/testbed.md")
    command = ["setpriv", "--pdeathsig", "KILL", "unshare", "--net", "--mount", "--pid"]
    command += ["--kill-child", "--mount-proc"]
    if os.geteuid() != 0:
        command.append("--map-root-user")
    command += [sys.executable, "-B", *sys.argv]
    sys.exit(subprocess.run(command, env=os.environ | {SANDBOX_MARK: "1"}, check=False).returncode)


def run(line: str) -> None:
    subprocess.run(line.split(), check=True)


@dataclass(frozen=True)
class Cluster:
    hosts: int
    rate_bits_per_s: int

    def address(self, host: int) -> str:
        return f"{SUBNET}.{host + 1}"

    def build(self) -> None:
        """Call it once, inside the sandbox."""
        for folder in ("/run", "/dev/shm"):
            run(f"mount -t tmpfs testbed {folder}")
        run("ip link set lo up")
        run(f"ip link add name switch mtu {MTU_BYTES} up type bridge")
        run(f"ip address add {SWITCH}/24 dev switch")
        for host in range(self.hosts):
            self.add_host(self.address(host), f"port{host}")

    def add_host(self, address: str, port: str) -> None:
        """The host's namespace is named after its address, which is how enter_host.sh finds it."""
        run(f"ip netns add {address}")
        run(f"ip link add name {port} type veth peer name nic netns {address}")
        run(f"ip link set {port} mtu {MTU_BYTES} master switch up")
        run(f"ip -n {address} link set lo up")
        # A segmentation offload would let the limiter see, and pass, 64 kB at a time.
        run(f"ip -n {address} link set nic mtu {MTU_BYTES} gso_max_segs 1 up")
        run(f"ip -n {address} address add {address}/32 dev nic")
        # Whatever the machine's default: BBR's probing phases would show as noise.
        run(f"ip -n {address} route add {SUBNET}.0/24 dev nic congctl cubic")
        self.limit_rate(f"tc -n {address}", "nic")
        self.limit_rate("tc", port)

    def limit_rate(self, tc: str, device: str) -> None:
        """Short packets go first, or acknowledgements would wait behind other connections' data."""
        rate = f"{self.rate_bits_per_s}bit"
        bucket = f"ceil {rate} burst {BURST_BYTES} cburst {BURST_BYTES} quantum {BURST_BYTES}"
        run(f"{tc} qdisc add dev {device} root handle 1: htb default 3")
        run(f"{tc} class add dev {device} parent 1: classid 1:1 htb rate {rate} {bucket}")
        # The two lanes have next to no rate of their own, and borrow the link's by priority.
        lane = f"{tc} class add dev {device} parent 1:1 classid"
        run(f"{lane} 1:2 htb prio 0 rate 8kbit {bucket}")
        run(f"{lane} 1:3 htb prio 1 rate 8kbit {bucket}")
        shorter_than_256_bytes = "protocol ip u32 match u16 0 0xff00 at 2"
        run(f"{tc} filter add dev {device} parent 1: {shorter_than_256_bytes} flowid 1:2")

    def enter_host(self, host: int) -> None:
        """Moves this process there, as enter_host.sh does a command."""
        libc = ctypes.CDLL(None, use_errno=True)
        with Path("/run/netns", self.address(host)).open("rb") as namespace:
            if libc.setns(namespace.fileno(), CLONE_NEWNET) or libc.unshare(CLONE_NEWUTS):
                raise OSError(ctypes.get_errno(), f"cannot enter host {host}")
        socket.sethostname(f"host{host + 1}")

    def mpirun(self, ranks: int, command: Sequence[str]) -> None:
        """One rank on each of the first hosts."""
        whole_message_bytes = 8 << 20
        settings = {
            "plm": "rsh",
            "plm_rsh_agent": HERE / "enter_host.sh",
            "plm_rsh_no_tree_spawn": 1,
            "orte_tmpdir_base": "/run",
            "oob_tcp_if_include": f"{SUBNET}.0/24",
            "pml": "ob1",
            "btl": "tcp,self",
            "btl_tcp_if_include": f"{SUBNET}.0/24",
            # A handshake before the data would wait behind what the peer is sending.
            "btl_tcp_eager_limit": whole_message_bytes,
            "btl_tcp_rndv_eager_limit": whole_message_bytes,
            "btl_tcp_max_send_size": whole_message_bytes,
        }
        launcher = ["mpirun", "--allow-run-as-root", "--bind-to", "none", "-np", str(ranks)]
        launcher += ["--host", ",".join(map(self.address, range(ranks)))]
        for name, value in settings.items():
            launcher += ["--mca", name, str(value)]
        subprocess.run([*launcher, *command], stdin=subprocess.DEVNULL, check=True)
