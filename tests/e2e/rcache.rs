use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use kreplica_iprop::mit::kprop;
use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::*;

fn store(lab: &Lab, file: &str, client: &str, rest: &str) -> Run {
    let common = "--server host/localhost@EXAMPLE.COM --time 1700000000 --now 1700000000";
    lab.kreplica(&format!("rcache store {file} --client {client}@EXAMPLE.COM {common} {rest}"))
}

#[test]
fn three_stores_give_mits_files_byte_for_byte() {
    let lab = lab();
    for hash in ["md5", "sha256"] {
        let with = |usec, text: &str| {
            format!("--usec {usec} --hash {hash} --ciphertext {}", const_hex::encode(text))
        };
        store(&lab, hash, "alice", &with(7, "first")).ok();
        store(&lab, hash, "alice", &with(7, "second")).ok();
        store(&lab, hash, "bob", "--usec 9").ok();
        assert_eq!(store(&lab, hash, "alice", &with(7, "first")).exits(1).out, "replay\n");
        assert_eq!(store(&lab, hash, "bob", &with(9, "third")).exits(1).out, "replay\n");
        assert!(read(lab.path(hash)) == read(fixture(&format!("rcache/{hash}.rcache"))));
    }
    assert_has(
        &lab.kreplica("rcache show md5").ok().out,
        "alice@EXAMPLE.COM\thost/localhost@EXAMPLE.COM\tmd5 8B04D5E3",
    );
    assert_has(&lab.kreplica("rcache expunge md5").ok().out, "dropped 5");
    assert_has(&lab.kreplica("rcache show --json md5").ok().out, "\"entries\": []");
}

#[test]
fn exactly_one_process_wins_a_race() {
    let lab = lab();
    for (round, file) in (0..10).zip(["old", "new.rcache2"].into_iter().cycle()) {
        let start = |index| {
            store(&lab, file, "alice", &format!("--usec 1 --ciphertext 0{round}"))
                .start(&lab.path(&format!("{index}.log")))
        };
        let mut codes: Vec<_> = (0..8)
            .map(start)
            .collect::<Vec<_>>()
            .iter_mut()
            .map(|racer| racer.wait().code().unwrap())
            .collect();
        codes.sort();
        assert_eq!(codes, [0, 1, 1, 1, 1, 1, 1, 1]);
        // A cache that has lost track exits 1 as well.
        let logs = (0..8).map(|index| read(lab.path(&format!("{index}.log"))));
        assert_eq!(logs.filter(|log| log == b"replay\n").count(), 7);
    }
}

#[test]
fn damage_a_link_and_another_users_file_are_refused_in_words() {
    let lab = lab();
    std::fs::write(lab.path("noise"), "not a replay cache").unwrap();
    std::fs::set_permissions(lab.path("noise"), PermissionsExt::from_mode(0o600)).unwrap();
    lab.kreplica("rcache show noise").exits(1);
    lab.kreplica("rcache expunge noise").refused("give --format");
    store(&lab, "noise", "alice", "--usec 1").refused("give --format");
    assert!(read(lab.path("noise")) == b"not a replay cache");
    assert_has(
        &store(&lab, "noise", "alice", "--usec 1 --format version1").exits(1).err,
        "lost track",
    );

    std::os::unix::fs::symlink("target", lab.path("link")).unwrap();
    store(&lab, "link", "alice", "--usec 1").refused("symbolic link");
    assert!(!lab.path("target").exists());

    // Only root can give a file away. To anyone else, root's files are another user's.
    let theirs = std::os::unix::fs::chown(lab.path("noise"), Some(65_534), None)
        .map_or("/etc/passwd", |()| "noise");
    lab.kreplica("rcache show").arg(theirs).refused("belongs to another user");
}

#[test]
fn the_lifespan_is_the_larger_reading_of_the_clock_skew() {
    let lab = lab();
    for (skew, lifespan) in [("2m", 300), ("10m", 600), ("120", 120)] {
        std::fs::write(lab.path("conf"), format!("[libdefaults]\nclockskew = {skew}\n")).unwrap();
        store(&lab, skew, "alice", "--usec 1").env("KRB5_CONFIG", lab.path("conf")).ok();
        let shown = lab.kreplica("rcache show").arg(skew).ok().out;
        assert_has(&shown, &format!("lifespan {lifespan} s"));
    }
}

/// Sends the start of a recorded kprop connection again, and tells whether its AP-REQ is accepted.
fn is_accepted(port: u16, recorded: &[u8]) -> bool {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    let mut recorded = recorded;
    for _ in 0..3 {
        socket
            .write_all(&kprop::frame(&kprop::read_frame(&mut recorded, 1 << 16).unwrap()))
            .unwrap();
    }
    socket.read_exact(&mut [0]).unwrap();
    kprop::read_frame(&mut socket, 1 << 16).unwrap().is_empty()
}

#[test]
fn a_recorded_request_is_refused_the_second_time_whichever_kpropd_saw_it_first() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "db2"], [""; 2]);
        primary.mit("kdb5_util dump out").ok();
        let port = primary.kprop_port;
        let start = |(which, options): (Maker, &str)| {
            wait_for("the port", || !is_listening(port));
            replica.start_kpropd(which, &primary, options)
        };
        let ours = (Kreplica, "");
        let stock = (Mit, "");
        let ours_v1 = (Kreplica, "--rcache-v1 old.rcache");
        for (first, second) in [(ours, ours), (stock, ours), (ours, stock), (ours_v1, ours_v1)] {
            let kpropd = start(first);
            let proxy = Proxy::to(port, Flow::Open);
            primary.kprop(Mit, "out", proxy.port).ok();
            assert!(!is_accepted(port, &proxy.recorded()));
            drop(kpropd);
            let kpropd = start(second);
            assert!(!is_accepted(port, &proxy.recorded()), "{first:?}, then {second:?}");
            if second.0 == Kreplica {
                kpropd.wait_for_log("is a replay");
            }
            drop(kpropd);

            // With a cache that has not seen it, the very same bytes are accepted.
            wait_for("the port", || !is_listening(port));
            let elsewhere =
                replica.kpropd(second.0, &primary).env("KRB5RCACHENAME", "file2:elsewhere");
            let _kpropd = elsewhere.start(&replica.path("elsewhere.log")).listening(port);
            assert!(is_accepted(port, &proxy.recorded()));
        }
        assert_has(
            &lab.kreplica("rcache show replica/old.rcache").ok().out,
            "version1 cache, 1 entries",
        );
    });
}

#[test]
fn a_request_that_the_acl_refused_is_a_replay_once_the_acl_allows_it() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "db2"], [""; 2]);
        primary.mit("kdb5_util dump out").ok();
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        let port = primary.kprop_port;
        let proxy = Proxy::to(port, Flow::Open);
        std::fs::write(replica.path("kpropd.acl"), "host/other@EXAMPLE.COM\n").unwrap();
        primary.kprop(Mit, "out", proxy.port).exits(1);
        std::fs::write(replica.path("kpropd.acl"), "host/localhost@EXAMPLE.COM\n").unwrap();
        assert!(!is_accepted(port, &proxy.recorded()));
        kpropd.wait_for_log("is a replay");
    });
}
