"""What docs/services.md promises, tried on a primary and its replica. Each leaves them in step."""

from pathlib import Path

from .guest import Guest, reboot
from .realm import DATABASE, SERVE_CONF, check_in_step, check_unit, follow_doctor, install, kinit
from .realm import passed, unit

MANUAL = Path(__file__).resolve().parents[2] / "docs" / "services.md"


def bad_setting(guest: Guest) -> None:
    guest.run(f"echo 'lisen = 0.0.0.0:7540' >>{SERVE_CONF}")
    guest.run("systemctl restart kreplica", exits=1)
    # A unit that is to be started again is not "failed" meanwhile.
    check_unit(guest, "kreplica", ActiveState="failed", ExecMainStatus="78")
    guest.wait_for("journalctl -u kreplica | grep 'there is no setting \"lisen\"'")
    guest.run(f"sed -i /^lisen/d {SERVE_CONF}; systemctl start kreplica")
    guest.run("ss --listening --tcp --numeric", says=":7540")
    passed("a bad setting fails the start, and the daemon is not started again")


def crash(guest: Guest) -> None:
    guest.run(f"kill -KILL {unit(guest, 'kreplica', 'MainPID')}")
    guest.wait_for("systemctl show -p NRestarts kreplica | grep -x NRestarts=1")
    guest.wait_for("kreplica status")
    passed("the daemon is started again after a crash")


def passing_fault(guest: Guest) -> None:
    guest.run(f"echo 'metrics = 192.0.2.9:7541' >>{SERVE_CONF}")
    guest.run("systemctl restart kreplica", exits=1)
    guest.run("ip address add 192.0.2.9/32 dev lo")
    guest.wait_for("systemctl is-active kreplica")
    guest.run(f"sed -i /^metrics/d {SERVE_CONF}; systemctl restart kreplica")
    passed("the daemon starts by itself once the address that it listens on is up")


def writable_folders(guest: Guest) -> None:
    as_daemon = "nsenter --mount --target $(systemctl show --value -p MainPID kreplica)"
    guest.run(f"{as_daemon} test -w /etc/kreplica/tls")
    guest.run(f"mkdir /srv/backup; {as_daemon} touch /srv/backup/x", exits=1, says="Read-only")
    blocks = [text.split("```")[0] for text in MANUAL.read_text().split("```sh\n")[1:]]
    guest.run(next(block for block in blocks if "ReadWritePaths" in block))
    guest.run(f"{as_daemon} touch /srv/backup/x")
    passed("the daemon may write to its certificates, and to a folder that is added for it")


def boot_before_the_data(primary: Guest, replica: Guest) -> None:
    primary.run("systemctl stop kreplica")
    replica.run(f"systemctl stop krb5-kdc kreplica; rm -r {DATABASE}.kreplica*")
    reboot(replica)
    check_unit(replica, "krb5-kdc", ActiveState="failed")
    primary.run("systemctl start kreplica")
    check_in_step(primary, replica)
    passed("a KDC that was started before there was data comes up when the data arrives")


def kdc_without_the_daemon(primary: Guest, replica: Guest) -> None:
    password = check_in_step(primary, replica)
    primary.run("systemctl stop kreplica")
    replica.run("systemctl stop kreplica; systemctl restart krb5-kdc")
    replica.run(kinit(password))
    check_unit(replica, "kreplica", ActiveState="inactive")
    for guest in (primary, replica):
        guest.run("systemctl start kreplica")
    passed("a KDC that has data starts with no daemon")


def wrong_units(replica: Guest) -> None:
    replica.run("systemctl enable kreplica-kpropd")
    follow_doctor(replica, "only one of them starts at boot")
    replica.run("systemctl disable kreplica")
    follow_doctor(replica, "kreplica.service is not enabled")
    install(replica, "/root/krb5-kpropd_*.deb")
    follow_doctor(replica, "krb5-kpropd.service is enabled")
    install(replica, "/root/krb5-admin-server_*.deb")
    follow_doctor(replica, "krb5-admin-server.service is enabled")
    passed("doctor finds each unit that is wrongly enabled or disabled, and its fixes work")


def fail_over(old: Guest, new: Guest) -> None:
    """`new` must be following `old`, and have kadmind installed."""
    new.run(f"sed -i '/^listen/d' {SERVE_CONF}")
    new.run(f"printf 'listen = 0.0.0.0:7540\\nallow = {old.name}.example.com\\n' >>{SERVE_CONF}")
    new.run("kreplica promote; systemctl restart kreplica")
    check_unit(new, "kreplica", ActiveState="active")
    new.run(f"sed -i /^follow/d {SERVE_CONF}; systemctl reload kreplica")
    old.run("kreplica demote; systemctl restart kreplica")
    old.run(f"echo 'follow = {new.name}.example.com:7540' >>{SERVE_CONF}; systemctl reload kreplica")
    check_in_step(new, old)
    follow_doctor(old, "krb5-admin-server.service is enabled")
    passed("after promote and demote, both daemons start before their settings are changed")
