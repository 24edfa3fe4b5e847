"""Whether another rank's process has ended, where it runs on this host."""

import os
from pathlib import Path


def identity() -> str:
    """This process, in words that another can pass to `has_ended`."""
    return f"{_pid_namespace()} {os.getpid()}"


def has_ended(other: str) -> bool:
    """False for a process elsewhere, of which nothing is known."""
    namespace, _, pid = other.rpartition(" ")
    if namespace != _pid_namespace():
        return False
    try:
        state = Path("/proc", pid, "stat").read_bytes().rpartition(b")")[2].split()[0]
    except (FileNotFoundError, ProcessLookupError):
        return True
    return state == b"Z"  # its launcher has yet to collect it


def _pid_namespace() -> str:
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return f"{boot} {os.uname().nodename} {Path('/proc/self/ns/pid').readlink()}"
