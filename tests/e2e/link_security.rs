use std::io::{Read, Write};
use std::net::TcpStream;

use crate::*;

#[test]
fn a_name_that_is_not_allowed_gets_nothing() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let stranger = lab.host("stranger");
    std::fs::write(
        primary.path("allow"),
        "\u{feff}# replicas\r\n\r\n  Replica  # the second site\r\n",
    )
    .unwrap();
    let upstream =
        primary.serve(&format!("--listen 127.0.0.1:{} --allow-file allow", primary.port));
    let daemons = [stranger.serve(&primary.upstream()), replica.serve(&primary.upstream())];
    daemons[0].wait_for_log("stranger is not allowed to follow");
    upstream.wait_for_log("stranger is not allowed to follow");
    assert_eq!(stranger.status()["principals"], 0);
    replica.catch_up_with(&primary);
}

#[test]
fn a_certificate_from_another_ca_is_refused_at_either_end() {
    let elsewhere = lab();
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let impostor = elsewhere.host("replica");
    let upstream = primary.serve(&primary.feeding(&[&impostor]));
    impostor.serve(&primary.upstream()).wait_for_log("invalid peer certificate");

    // Trusting the real CA gets it past its own check, and no further.
    std::fs::copy(lab.path("tls/ca.pem"), elsewhere.path("tls/replica/ca.pem")).unwrap();
    impostor.serve(&primary.upstream()).wait_for_log("received fatal alert");
    upstream.wait_for_log("invalid peer certificate");
    assert_eq!(impostor.status()["principals"], 0);
}

#[test]
fn one_replica_cannot_pose_as_the_primary() {
    let lab = lab();
    let posing = host_with_sample(&lab, "posing");
    let replica = lab.host("replica");
    let _posing = posing.serve(&posing.feeding(&[&replica]));
    let daemon =
        replica.serve(&format!("--follow 127.0.0.1:{} --upstream-name primary", posing.port));
    daemon.wait_for_log("not valid for name");
    assert_eq!(replica.status()["principals"], 0);
}

#[test]
fn there_is_no_plaintext_mode_and_no_open_one() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    primary.kreplica("serve --listen 127.0.0.1:0 --allow a").refused("no plaintext mode");
    primary.kreplica("serve --follow 127.0.0.1:1").refused("no plaintext mode");
    primary.kreplica("serve --listen 127.0.0.1:0 --tls ../tls/primary").refused("--allow");
    assert_eq!(primary.status()["role"], "standalone");

    let upstream = primary.serve(&primary.feeding(&[&primary]));
    let mut socket = TcpStream::connect(("127.0.0.1", primary.port)).unwrap();
    socket.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
    upstream.wait_for_log("TLS failed");
}

#[test]
fn idle_strangers_are_dropped_and_keep_no_replica_out() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let upstream = primary.serve(&primary.feeding(&[&replica]));
    let strangers: Vec<_> =
        (0..260).map(|_| TcpStream::connect(("127.0.0.1", primary.port)).unwrap()).collect();
    upstream.wait_for_log("256 connections are waiting");
    let daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    for mut stranger in &strangers {
        stranger.read_to_end(&mut Vec::new()).unwrap();
    }
    assert_has(&upstream.log(), "did not authenticate within 10 s");
    let failures = || daemon.log().matches("cannot follow").count();
    assert_eq!(failures(), 0, "{}", daemon.log());
    drop(upstream);
    kreplica_testbed::wait_for("a failure to be logged in those words", || failures() > 0);
}

#[test]
fn certs_keeps_what_it_has_issued_and_refuses_odd_names() {
    let lab = lab();
    lab.kreplica("certs tls a.example.com 127.0.0.1").ok();
    let files = || ["ca.key", "a.example.com/key.pem"].map(|name| read(lab.path("tls").join(name)));
    let first = files();
    lab.kreplica("certs tls a.example.com b").ok();
    assert!(files() == first);
    lab.kreplica("certs --renew tls a.example.com").ok();
    assert!(files()[0] == first[0] && files()[1] != first[1]);
    let renewed = files();
    lab.kreplica("certs --renew tls a.example.com c").refused("leave out --renew");
    assert!(files() == renewed && !lab.path("tls/c").exists());
    lab.kreplica("certs tls c").ok();
    lab.kreplica("certs tls ../up").refused("not a host name");
}
