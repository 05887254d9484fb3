"""What an administrator does with two new guests, from start to end."""

from . import realm, services
from .guest import Guest, reboot
from .realm import DATABASE, KDC_CONF, SERVE_CONF, change_password, check_in_step, check_unit
from .realm import follow_doctor, install, kinit, passed, unit

USE_THE_MODULE = f"""cat >>{KDC_CONF} <<END
[dbmodules]
    EXAMPLE.COM = {{
        db_library = kreplica
    }}
END"""


def join(kdc1: Guest, kdc2: Guest) -> None:
    """From a stock realm to a replica in three commands, and back."""
    realm.set_up(kdc1, kdc2)
    for guest in (kdc1, kdc2):
        install(guest, "/mnt/new.deb")
    check_unit(kdc1, "krb5-kdc", DropInPaths="")
    kdc1.run(f"systemctl restart krb5-kdc; {kinit('first')}; test ! -e {DATABASE}.kreplica")
    passed("the package changes nothing for a stock KDC")

    kdc1.run("kreplica init --yes")
    token = kdc1.run("kreplica invite --with-stash kdc2.example.com")
    kdc2.run(f"kreplica join --yes {token}")
    for guest in (kdc1, kdc2):
        guest.run(kinit("first"))
    check_in_step(kdc1, kdc2)
    passed("init, invite and join give a working kinit at both")

    reboot(kdc1, kdc2)
    password = check_in_step(kdc1, kdc2)
    kdc2.run(f"printf '%s\\n' {password} second second | kpasswd alice")
    kdc2.wait_for(kinit("second"))
    for guest in (kdc1, kdc2):
        guest.wait_for("kreplica doctor")
    passed("after a reboot of both, a change through kadmind reaches the replica")

    kdc2.run(f"test -f {DATABASE} || kdb5_util create -s -P other")
    kdc2.run("apt-get remove --yes kreplica", exits=100, says="kreplica init --undo")
    check_unit(kdc2, "kreplica", ActiveState="active", UnitFileState="enabled")
    kdc2.run("systemctl restart krb5-kdc")
    check_in_step(kdc1, kdc2)
    passed("the package cannot be removed while kdc.conf names the module")

    services.bad_setting(kdc1)
    services.crash(kdc1)
    services.passing_fault(kdc1)
    services.writable_folders(kdc1)
    services.kdc_without_the_daemon(kdc1, kdc2)
    services.boot_before_the_data(kdc1, kdc2)
    undo(kdc1, kdc2, check_in_step(kdc1, kdc2))


def upgrade(kdc1: Guest, kdc2: Guest) -> None:
    """A pair that was set up by the released manual takes the new package, and then fails over."""
    realm.set_up(kdc1, kdc2)
    for guest in (kdc1, kdc2):
        install(guest, "/mnt/released.deb")
    set_up_by_hand(kdc1, kdc2)
    check_in_step(kdc1, kdc2)
    passed("the released package replicates")

    for guest in (kdc2, kdc1):
        old_daemon = unit(guest, "kreplica", "MainPID")
        said = install(guest, "/mnt/new.deb")
        guest.run(f"test ! -e /proc/{old_daemon}; test -f {DATABASE}")
        check_unit(guest, "kreplica", Type="notify", ActiveState="active")
        check_in_step(kdc1, kdc2)
        realm.write(guest, "/root/said", said)
        guest.run("grep -x ' *systemctl restart krb5.*' /root/said | sh -ex", says="krb5-kdc")
        check_in_step(kdc1, kdc2)
    passed("both stay in step while each is upgraded, and restarts what the upgrade names")

    reboot(kdc1, kdc2)
    check_in_step(kdc1, kdc2)
    passed("they are in step after a reboot of both")

    services.wrong_units(kdc2)
    services.fail_over(kdc1, kdc2)
    undo(kdc2, kdc1, check_in_step(kdc2, kdc1))


def stock_replica(kdc1: Guest, kdc2: Guest) -> None:
    """A replica that takes pushes from a stock primary moves to kreplica, and back."""
    realm.set_up(kdc1, kdc2)
    for guest in (kdc1, kdc2):
        name = f"host/{guest.name}.example.com"
        kdc1.run(f"kadmin.local addprinc -randkey {name}")
        kdc1.run(f"kadmin.local ktadd -k /etc/{guest.name}.keytab {name}")
    kdc1.run("mv /etc/kdc1.keytab /etc/krb5.keytab")
    copy(kdc1, kdc2, "/etc/kdc2.keytab /etc/krb5kdc/stash")
    kdc2.run("mv /etc/kdc2.keytab /etc/krb5.keytab")
    kdc2.run("echo host/kdc1.example.com@EXAMPLE.COM >/etc/krb5kdc/kpropd.acl")
    install(kdc2, "/root/krb5-kpropd_*.deb")
    password = push_new_password(kdc1)
    kdc2.run(f"systemctl restart krb5-kdc; {kinit(password)}")
    passed("a stock replica takes a push")

    install(kdc2, "/mnt/new.deb")
    kdc2.run(f"kreplica init --yes; {kinit(password)}")
    kdc2.run(kinit(push_new_password(kdc1)))
    reboot(kdc2)
    check_unit(kdc2, "krb5-kpropd", ActiveState="inactive", UnitFileState="disabled")
    check_unit(kdc2, "kreplica-kpropd", ActiveState="active", Type="notify")
    kdc2.run(kinit(push_new_password(kdc1)))
    kdc2.wait_for("kreplica doctor")
    passed("init puts kreplica's kpropd in the place of MIT's, also after a reboot")

    kdc2.run("mv /etc/krb5.keytab /root")
    kdc2.run("systemctl restart kreplica-kpropd", exits=1)
    check_unit(kdc2, "kreplica-kpropd", ActiveState="failed", ExecMainStatus="78")
    kdc2.run("mv /root/krb5.keytab /etc; systemctl start kreplica-kpropd")
    kdc2.run("systemctl enable krb5-kpropd")
    follow_doctor(kdc2, "krb5-kpropd.service is enabled")
    passed("kpropd does not start without its keytab, and doctor finds MIT's enabled again")

    password = push_new_password(kdc1)
    kdc2.run(f"kreplica init --undo --yes; {kinit(password)}")
    check_unit(kdc2, "krb5-kpropd", ActiveState="active", UnitFileState="enabled")
    check_unit(kdc2, "kreplica-kpropd", ActiveState="inactive", UnitFileState="disabled")
    kdc2.run(kinit(push_new_password(kdc1)))
    passed("after init --undo, MIT's kpropd takes pushes again")


def undo(primary: Guest, replica: Guest, password: str) -> None:
    for guest in (replica, primary):
        guest.run(f"kreplica init --undo --yes; {kinit(password)}")
        check_unit(guest, "kreplica", ActiveState="inactive", UnitFileState="disabled")
        guest.run("apt-get remove --yes kreplica; systemctl restart krb5-kdc")
        guest.run(kinit(password))
    primary.run(kinit(change_password(primary)))
    passed("after init --undo, both serve the latest password from db2, without the package")


def set_up_by_hand(kdc1: Guest, kdc2: Guest) -> None:
    """The steps of the released docs/install.md."""
    kdc1.run(f"""
        systemctl stop krb5-admin-server krb5-kdc
        kdb5_util dump /root/realm.dump
        kreplica load /root/realm.dump
        {USE_THE_MODULE}
        kreplica certs /etc/kreplica/tls kdc1.example.com kdc2.example.com
        echo 'tls = /etc/kreplica/tls/kdc1.example.com' >>{SERVE_CONF}
        echo 'listen = 0.0.0.0:7540' >>{SERVE_CONF}
        echo 'allow = kdc2.example.com' >>{SERVE_CONF}
        systemctl enable --now kreplica
        systemctl start krb5-kdc krb5-admin-server""")
    copy(kdc1, kdc2, "/etc/kreplica/tls/kdc2.example.com /etc/krb5kdc/stash")
    kdc2.run(f"""
        {USE_THE_MODULE}
        echo 'tls = /etc/kreplica/tls/kdc2.example.com' >>{SERVE_CONF}
        echo 'follow = kdc1.example.com:7540' >>{SERVE_CONF}
        systemctl enable --now kreplica""")
    kdc2.wait_for("kreplica status")
    kdc2.run("systemctl start krb5-kdc")


def copy(source: Guest, target: Guest, paths: str) -> None:
    archive = source.run(f"tar -cP {paths} | base64 -w0")
    target.run(f"base64 -d <<<{archive} | tar -xP")


def push_new_password(primary: Guest) -> str:
    password = change_password(primary)
    primary.run("kdb5_util dump /var/lib/krb5kdc/replica_datatrans")
    # MIT's kpropd does not tell systemd when it listens.
    primary.wait_for("kprop kdc2.example.com")
    return password
