//! Aliases, spellings and addresses of hosts.

use std::net::{TcpListener, TcpStream, ToSocketAddrs};

use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::*;

fn canonicalize(host: &Host, mode: &str) {
    rewrite(host.path("krb5.conf"), "hostname = false", &format!("hostname = {mode}"));
}

/// A listener whose queue is full drops each SYN, as a firewall does.
fn black_hole(address: std::net::SocketAddr) -> (TcpListener, TcpStream) {
    let listener = TcpListener::bind(address).unwrap();
    rustix::net::listen(&listener, 0).unwrap();
    (listener, TcpStream::connect(address).unwrap())
}

#[test]
fn a_replica_polls_an_alias_whichever_of_its_keys_the_primary_has() {
    isolated(|| {
        let names = lab();
        set_hosts(&names, "127.0.0.1 kdc1.test alias.test\n");
        for (mode, spelling, held) in [
            ("true", "Alias.test.", "alias.test"),
            ("true", "alias.test", "kdc1.test"),
            ("fallback", "alias.test", "kdc1.test"),
        ] {
            let lab = lab();
            let (primary, replica, _kdc) = pair(&lab, ["kreplica"; 2], ["", IPROP]);
            primary.kadmin("addprinc -randkey kiprop/alias.test");
            primary.kadmin("addprinc -randkey kiprop/kdc1.test");
            primary.kadmin(&format!("ktadd -norandkey kiprop/{held}"));
            canonicalize(&replica, mode);
            rewrite(replica.path("krb5.conf"), "= localhost", &format!("= {spelling}"));
            let _daemon = primary.serve(&primary.feeding_iprop());
            let _kpropd = replica.start_kpropd(Kreplica, &primary, "");
            health::wait_for_health(&replica);
            assert_same_data(&primary, &replica);
            replica.program(&replica.binary).arg("doctor").ok();
        }
    });
}

#[test]
fn a_short_host_name_pushes_as_its_full_name_and_doctor_agrees() {
    isolated(|| {
        let names = lab();
        set_hosts(&names, "127.0.0.2 kdc1.test kdc1\n");
        for mode in ["true", "fallback"] {
            let lab = lab();
            let (primary, replica, _kdc) = pair(&lab, ["kreplica"; 2], [""; 2]);
            primary.kadmin("addprinc -randkey host/kdc1.test");
            primary.kadmin("ktadd host/kdc1.test");
            canonicalize(&primary, mode);
            rewrite(replica.path("kpropd.acl"), "localhost", "kdc1.test");
            let _kpropd = replica.start_kpropd(Kreplica, &primary, "");
            primary.kreplica("dump out").ok();
            rustix::system::sethostname(b"kdc1").unwrap();
            let push = |which| primary.kprop(which, "out", primary.kprop_port);
            if mode == "fallback" && mit_release() < (1, 19) {
                // That kprop tries only the short name.
                assert_has(&push(Mit).exits(1).err, "Key table entry not found");
            } else {
                push(Mit).ok();
            }
            push(Kreplica).ok();
            assert_has(&primary.kreplica("doctor").ok().out, "has host/kdc1.test@");
            rustix::system::sethostname(b"localhost").unwrap();
        }
    });
}

#[test]
fn a_silent_first_address_does_not_keep_any_dial_from_the_second() {
    isolated(|| {
        let lab = lab();
        set_hosts(&lab, "127.0.0.3 twice.test\n127.0.0.4 twice.test\n");
        let (primary, replica, _kdc) = pair(&lab, ["kreplica"; 2], ["", IPROP]);
        let leaf = lab.host("leaf");
        let addresses = |port| ("twice.test", port).to_socket_addrs().unwrap().collect::<Vec<_>>();
        let native = addresses(primary.port);
        let iprop = addresses(primary.iprop_port);
        let _holes = [black_hole(native[0]), black_hole(iprop[0])];
        primary.kadmin("addprinc -randkey kiprop/twice.test");
        primary.kadmin("ktadd kiprop/twice.test");
        let feeding = primary.feeding_iprop().replace("127.0.0.1", &iprop[1].ip().to_string());
        let _primary = primary.serve(&format!("--listen {} --allow leaf {feeding}", native[1]));

        let _leaf =
            leaf.serve(&format!("--follow twice.test:{} --upstream-name primary", primary.port));
        let _kpropd = replica.start_kpropd(Kreplica, &primary, "-A twice.test");
        leaf.catch_up_with(&primary);
        converge(&primary, &replica);
    });
}

#[test]
fn kpropd_takes_ipv4_where_ipv6_sockets_do_not_by_default() {
    isolated(|| {
        // The setting is this network namespace's own. A kernel without IPv6 lacks it.
        let setting = std::path::Path::new("/proc/sys/net/ipv6/bindv6only");
        if setting.exists() {
            std::fs::write(setting, "1").unwrap();
        }
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let _kpropd = replica.start_kpropd(Kreplica, &primary, "");
        TcpStream::connect(("127.0.0.1", primary.kprop_port)).unwrap();
    });
}
