//! Full transfers with kprop.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;

use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::*;

#[test]
fn a_stock_push_is_loaded_before_it_is_acknowledged_and_keeps_a_lock() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        // The replica's keytab has host/localhost, and that is no longer its name.
        let kpropd = replica
            .program("unshare")
            .words("--uts sh -c")
            .arg("hostname other && exec \"$@\"")
            .arg("sh")
            .arg(&replica.binary);
        let kpropd = kpropd.words(&format!("kpropd -D -P {} -f received", primary.kprop_port));
        let _kpropd = kpropd.start(&replica.path("kpropd.log")).listening(primary.kprop_port);
        let push = || {
            primary.mit("kdb5_util dump out").ok();
            assert_has(&primary.kprop(Mit, "out", primary.kprop_port).ok().out, "SUCCEEDED");
            assert_same_data(&primary, &replica);
            assert!(read(replica.path("received")) == read(primary.path("out")));
        };
        push();
        let _replica_kdc = replica.start_kdc("");
        lock_out(&replica, "alice");
        primary.kadmin("modprinc -maxlife 1h alice");
        push();
        assert_eq!(replica.kinit("alice", "pw"), Login::Locked);
    });
}

#[test]
fn our_kprop_pushes_to_either_kpropd() {
    isolated(|| {
        for (which, library) in [(Mit, "db2"), (Kreplica, "kreplica")] {
            let lab = lab();
            let (primary, replica, _kdc) = pair(&lab, ["kreplica", library], [""; 2]);
            let mut kpropd = replica.start_kpropd(which, &primary, "-t");
            write_synthetic_dump(&primary.path("more"), 1000, &fixture("mit-1.8/v6.dump"));
            primary
                .kreplica("load --update -")
                .input(edit_dump(&read(primary.path("more")), |it| {
                    it.name.as_bytes().starts_with(b"u0")
                }))
                .ok();
            assert_has(
                &primary.kprop(Kreplica, "more", primary.kprop_port).exits(1).err,
                "more.dump_ok",
            );

            primary.kreplica("dump out").ok();
            let pushed = primary.kprop(Kreplica, "out", primary.kprop_port).arg("-d").ok().out;
            assert!(
                pushed.starts_with("32768 bytes sent.\n")
                    && pushed.ends_with("Database propagation to localhost: SUCCEEDED\n")
            );
            assert!(primary.path("out.localhost.last_prop").exists());
            assert_same_data(&primary, &replica);
            assert!(kpropd.wait().success());
        }
    });
}

#[test]
fn a_bad_push_is_refused_with_a_logged_cause_and_changes_nothing() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        let port = primary.kprop_port;
        primary.mit("kdb5_util dump out").ok();
        primary.kprop(Mit, "out", port).ok();
        let before = replica.replicated();
        let refused = |dump: &[u8], port, cause: &str| {
            std::fs::write(primary.path("bad"), dump).unwrap();
            std::fs::write(primary.path("bad.dump_ok"), "").unwrap();
            let ran = primary.kprop(Mit, "bad", port).exits(1);
            kpropd.wait_for_log(cause);
            assert!(replica.replicated() == before, "{cause}");
            ran.err
        };
        write_synthetic_dump(&primary.path("large"), 2000, &primary.path("out"));
        let large = read(primary.path("large"));
        let without = |prefix: &str| {
            edit_dump(&large, |principal| !principal.name.as_bytes().starts_with(prefix.as_bytes()))
        };

        assert_has(
            &refused(&without("K/M"), port, "would remove K/M@EXAMPLE.COM"),
            "changed nothing",
        );
        refused(&without("krbtgt"), port, "would remove krbtgt/EXAMPLE.COM@EXAMPLE.COM");
        refused(&large[..large.len() - 500], port, "so it was cut");
        refused(
            &large,
            Proxy::to(port, Flow::FlipAt(500_000)).port,
            "Decrypt integrity check failed",
        );
        refused(&large, Proxy::to(port, Flow::CutAfter(500_000)).port, "the connection was closed");
        assert_has(&replica.kreplica("status").exits(1).out, "the push changed nothing");

        std::fs::write(replica.path("kpropd.acl"), "host/other@EXAMPLE.COM\n").unwrap();
        assert_has(
            &refused(&large, port, "host/localhost@EXAMPLE.COM is not in kpropd.acl"),
            "kpropd.acl",
        );
        std::fs::write(replica.path("kpropd.acl"), "host/localhost@EXAMPLE.COM\n").unwrap();
        primary.kadmin("ktadd host/localhost");
        refused(&large, port, "authentication failed");
    });
}

#[test]
fn strangers_meet_the_limits_and_delay_no_push() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        let port = primary.kprop_port;
        let connect = || TcpStream::connect(("127.0.0.1", port)).unwrap();
        connect()
            .write_all(b"\0\0\0\x13KRB5_SENDAUTH_V1.0\0\0\0\0\x0akprop5_01\0\x7f\xff\xff\xff")
            .unwrap();
        kpropd.wait_for_log("a message of 2147483647 bytes is past the limit of 65536");

        let idle: Vec<_> = (0..260).map(|_| connect()).collect();
        kpropd.wait_for_log("256 connections are waiting");
        primary.mit("kdb5_util dump out").ok();
        primary.kprop(Mit, "out", port).ok();
        idle.iter().for_each(|mut socket| assert_eq!(socket.read(&mut [0]).unwrap(), 0));
        assert_has(&kpropd.log(), "did not authenticate within 10 s");
    });
}

#[test]
fn kpropd_works_under_inetd_and_as_a_daemon_by_a_link_of_its_name() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        std::os::unix::fs::symlink(&replica.binary, replica.path("kpropd")).unwrap();
        let kpropd = || replica.program(replica.path("kpropd"));
        let port = primary.kprop_port;
        primary.mit("kdb5_util dump out").ok();

        let inetd = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let mut kprop = primary.kprop(Mit, "out", port).start(&primary.path("kprop.log"));
        let socket = OwnedFd::from(inetd.accept().unwrap().0);
        let mut run = kpropd();
        run.command
            .stdin(socket.try_clone().unwrap())
            .stdout(socket.try_clone().unwrap())
            .stderr(socket);
        assert!(run.spawn().wait().unwrap().success() && kprop.wait().success(), "{}", kprop.log());
        assert_same_data(&primary, &replica);

        assert_has(&kpropd().words(&format!("-P {port}")).exits(1).err, "cannot listen");
        drop(inetd);
        let pid_file = PidFile(replica.path("pid"));
        kpropd()
            .words(&format!(
                "-S -r EXAMPLE.COM -P {port} -p /nonexistent -x dbname=other --pid-file pid"
            ))
            .ok();
        primary.kprop(Mit, "out", port).ok();
        assert!(replica.path("other.kreplica").exists());
        drop(pid_file);
        wait_for("the daemon to end", || !replica.path("pid").exists());
    });
}
