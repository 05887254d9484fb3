"""The stock realm that each story starts from, and what is asked of it throughout."""

import itertools
import shlex
import time
from collections.abc import Iterator

from .guest import Failure, Guest

KDC_CONF = "/etc/krb5kdc/kdc.conf"
SERVE_CONF = "/etc/kreplica/serve.conf"
DATABASE = "/var/lib/krb5kdc/principal"

HOSTS = """\
127.0.0.1 localhost
192.0.2.1 kdc1.example.com kdc1
192.0.2.2 kdc2.example.com kdc2
"""

NETWORK = """\
[Match]
Type=ether

[Network]
Address={address}/24
LinkLocalAddressing=no
"""

KRB5_CONF = """\
[libdefaults]
    default_realm = EXAMPLE.COM
    dns_lookup_kdc = false

[realms]
    EXAMPLE.COM = {{
        kdc = {kdc}.example.com
        admin_server = kdc1.example.com
    }}
"""

STARTED = time.monotonic()
PASSWORDS: Iterator[str] = (f"password-{number}" for number in itertools.count(1))


def passed(what: str) -> None:
    print(f"ok {time.monotonic() - STARTED:5.0f} s  {what}", flush=True)


def write(guest: Guest, path: str, text: str) -> None:
    guest.run(f"printf %s {shlex.quote(text)} >{path}")


def set_up(kdc1: Guest, kdc2: Guest) -> None:
    """kdc1 serves a realm from db2, with the user alice. kdc2 has MIT's KDC and no database."""
    for guest in (kdc1, kdc2):
        write(guest, "/etc/hosts", HOSTS)
        write(guest, "/etc/hostname", guest.name)
        write(guest, "/etc/systemd/network/cable.network", NETWORK.format(address=guest.address))
        write(guest, "/etc/krb5.conf", KRB5_CONF.format(kdc="kdc1"))
        write(guest, "/root/own-kdc.conf", KRB5_CONF.format(kdc=guest.name))
        guest.run("hostname -F /etc/hostname; networkctl reload")
    kdc1.run("echo '*/admin *' >/etc/krb5kdc/kadm5.acl; kdb5_util create -s -P master")
    install(kdc1, "/root/krb5-admin-server_*.deb")
    kdc1.run("kadmin.local addprinc -pw first alice; systemctl restart krb5-kdc")
    kdc2.wait_for("echo first | kinit -c MEMORY:x alice")
    passed("a stock realm on db2 answers")


def install(guest: Guest, package: str) -> str:
    """Gives all that the installation printed."""
    if package.startswith("/mnt/"):
        guest.run("mountpoint -q /mnt || mount -o ro /dev/vdb /mnt")
    apt = "DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends"
    options = "-o Dpkg::Use-Pty=false -o Dpkg::Options::=--force-confold"
    return guest.run(f"{apt} {options} {package} 2>&1")


def kinit(password: str) -> str:
    """A command that logs alice in at the guest's own KDC."""
    return f"echo {password} | KRB5_CONFIG=/root/own-kdc.conf kinit -c MEMORY:x alice"


def change_password(primary: Guest) -> str:
    password = next(PASSWORDS)
    primary.run(f"kadmin.local cpw -pw {password} alice")
    return password


def check_in_step(primary: Guest, replica: Guest) -> str:
    """A new password works at both, and both say that they are healthy. Gives that password."""
    password = change_password(primary)
    primary.run(kinit(password))
    replica.wait_for(kinit(password))
    for guest in (primary, replica):
        guest.wait_for("kreplica status")
    return password


def unit(guest: Guest, name: str, setting: str) -> str:
    """One of the properties that `systemctl show` has for a unit."""
    return guest.run(f"systemctl show --value -p {setting} {name}")


def check_unit(guest: Guest, name: str, **expected: str) -> None:
    for setting, value in expected.items():
        found = unit(guest, name, setting)
        if found != value:
            raise Failure(f"{guest.name}: {name} has {setting}={found}, and not {value}")


def follow_doctor(guest: Guest, fault: str) -> None:
    """`doctor` finds this fault, and its fix begins with a command that mends it."""
    lines = guest.run("kreplica doctor", exits=1, says=fault).splitlines()
    fix = next(after for line, after in itertools.pairwise(lines) if fault in line)
    guest.run(fix.split("`")[1])
    guest.wait_for("kreplica doctor")
