"""Two qemu guests on one cable, and commands run in them through `agent`."""

import base64
import contextlib
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

# These must suit a busy machine with no KVM.
ANSWER_SECONDS = 1800
CONDITION_SECONDS = 300
KERNEL_OPTIONS = (
    "root=/dev/vda rw console=ttyS0 quiet mitigations=off cryptomgr.notests no_timer_check "
    "systemd.default_timeout_start_sec=600"
)


class Failure(Exception):
    """A guest did not do what was expected."""


@dataclass(frozen=True)
class Machine:
    """What the guests are made of."""

    folder: Path
    """What `prepare` has made. The guests' consoles are written there too."""
    packages: Path
    """A disk image, which each guest mounts at /mnt."""
    may_use_kvm: bool

    def qemu(self) -> list[str]:
        """The start of qemu's command line."""
        unpacked = self.folder / "qemu"
        program = ["qemu-system-x86_64"]
        if unpacked.is_dir():
            libraries = "lib/x86_64-linux-gnu"
            program = [
                "env",
                f"LD_LIBRARY_PATH={unpacked}/usr/{libraries}:{unpacked}/{libraries}",
                f"QEMU_MODULE_DIR={unpacked}/usr/{libraries}/qemu",
                f"{unpacked}/usr/bin/qemu-system-x86_64",
                *["-L", f"{unpacked}/usr/share/qemu", "-L", f"{unpacked}/usr/share/seabios"],
            ]
        kvm = ["-accel", "kvm"] if self.may_use_kvm and has_kvm() else []
        return program + kvm + ["-accel", "tcg"]


def has_kvm() -> bool:
    """Some virtual machines have a /dev/kvm without the processor's support, and Linux hangs on it."""
    flags = Path("/proc/cpuinfo").read_text().split()
    return os.access("/dev/kvm", os.R_OK | os.W_OK) and ("vmx" in flags or "svm" in flags)


class Guest:
    """A running Debian host. Its disk is thrown away when it ends."""

    def __init__(self, machine: Machine, number: int, cable: socket.socket) -> None:
        self.name = f"kdc{number}"
        self.address = f"192.0.2.{number}"
        self._console = machine.folder / f"{self.name}.console"
        ours, theirs = socket.socketpair()
        ours.settimeout(ANSWER_SECONDS)
        self._agent = ours.makefile("rw")
        options = [
            ("-m", "768"),
            ("-display", "none"),
            ("-kernel", f"{machine.folder}/vmlinuz"),
            ("-initrd", f"{machine.folder}/initrd.img"),
            ("-append", KERNEL_OPTIONS),
            ("-drive", f"file={machine.folder}/root.img,format=raw,if=virtio,snapshot=on"),
            ("-drive", f"file={machine.packages},format=raw,if=virtio,readonly=on"),
            ("-serial", f"file:{self._console}"),
            ("-netdev", f"socket,id=cable,fd={cable.fileno()}"),
            ("-device", f"virtio-net-pci,netdev=cable,romfile=,mac=52:54:00:00:00:0{number}"),
            ("-device", "virtio-rng-pci"),
            ("-device", "virtio-serial-pci"),
            ("-chardev", f"socket,id=agent,fd={theirs.fileno()}"),
            ("-device", "virtserialport,chardev=agent,name=agent"),
        ]
        # With -nodefaults, the cable is the guest's only network.
        command = machine.qemu() + ["-nodefaults"] + [word for pair in options for word in pair]
        with theirs:
            inherited = [cable.fileno(), theirs.fileno()]
            self._qemu = subprocess.Popen(command, pass_fds=inherited, stdin=subprocess.DEVNULL)

    def attempt(self, script: str) -> tuple[int, str, str]:
        """Runs a bash script as root, and gives its exit status, its output and its errors."""
        print(base64.b64encode(script.encode()).decode(), file=self._agent, flush=True)
        status, *streams = self._read_line().split(":")
        out, err = (base64.b64decode(stream).decode(errors="replace") for stream in streams)
        return int(status), out, err

    def run(self, script: str, *, exits: int = 0, says: str = "") -> str:
        """Runs a script that must end with that status and print those words. Gives its output."""
        status, out, err = self.attempt(script)
        if status != exits or says not in out + err:
            expected = f"status {exits}" + (f" and {says!r}" if says else "")
            raise Failure(f"{self.name}: {script}\nexpected {expected}, got {status}:\n{out}{err}")
        return out.strip()

    def wait_for(self, script: str) -> None:
        """Runs a script until it succeeds."""
        deadline = time.monotonic() + CONDITION_SECONDS
        while time.monotonic() < deadline:
            if self.attempt(script)[0] == 0:
                return
            time.sleep(0.5)
        self.run(script)

    def begin_reboot(self) -> None:
        # The pause lets the agent answer first.
        self.run("(sleep 1; systemctl reboot) &>/dev/null &")

    def wait_for_boot(self) -> None:
        if self._read_line() != "ready":
            raise Failure(f"{self.name} did not boot; see {self._console}")
        # This fails if a unit has failed, which the checks judge for themselves.
        self.attempt("systemctl is-system-running --wait")

    def end(self) -> None:
        self._qemu.kill()
        self._qemu.wait()

    def _read_line(self) -> str:
        try:
            line = self._agent.readline()
        except OSError as error:
            raise Failure(f"{self.name} does not answer ({error}); see {self._console}") from error
        if not line:
            raise Failure(f"{self.name} has ended; see {self._console}")
        return line.strip()


@contextlib.contextmanager
def pair(machine: Machine) -> Iterator[tuple[Guest, Guest]]:
    """Boots kdc1 and kdc2. After a failure, their journals are left beside their consoles."""
    with contextlib.ExitStack() as stack:
        guests = []
        for number, end in enumerate(socket.socketpair(), start=1):
            guests.append(Guest(machine, number, stack.enter_context(end)))
            stack.callback(guests[-1].end)
        for guest in guests:
            guest.wait_for_boot()
        try:
            yield guests[0], guests[1]
        except Failure:
            for guest in guests:
                with contextlib.suppress(Failure, OSError):
                    journal = guest.attempt("journalctl --no-pager -n 2000")[1]
                    (machine.folder / f"{guest.name}.journal").write_text(journal)
            raise


def reboot(*guests: Guest) -> None:
    for guest in guests:
        guest.begin_reboot()
    for guest in guests:
        guest.wait_for_boot()
