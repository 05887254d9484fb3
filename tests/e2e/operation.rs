//! Running a daemon: its settings, signals, status and metrics.

use std::io::{Read, Write};

use kreplica_testbed::*;

use crate::*;

pub fn get(port: u16, path: &str) -> String {
    let mut socket = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    let mut answer = String::new();
    write!(socket, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn status_and_metrics_show_a_replica_that_falls_behind() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let ports = [free_port(), free_port()];
    let replica_daemon = replica.serve(&format!(
        "{} --verify-every 1s --metrics 127.0.0.1:{}",
        primary.upstream(),
        ports[1]
    ));
    assert_has(&get(ports[1], "/readyz"), " 503 ");
    let mut daemon = primary.serve(&format!(
        "{} --metrics 127.0.0.1:{}",
        primary.feeding(&[&replica]) + &Vault::new(&lab, "vault").options(),
        ports[0]
    ));
    primary.wait_for_backup();
    wait_for("a verification", || {
        get(ports[1], "/metrics").contains("\nkreplica_verify_differing_records 0\n")
    });
    ["/readyz", "/healthz"].iter().for_each(|path| assert_has(&get(ports[1], path), " 200 "));
    assert_has(&get(ports[1], "/other"), " 404 ");
    assert_has(&get(ports[0], "/writable"), " 200 ");
    assert_has(&get(ports[1], "/writable"), " 503 ");

    let served = get(ports[0], "/metrics") + &get(ports[1], "/metrics");
    let alerts = include_str!("../../packaging/alerts.yml")
        .split(|c: char| c != '_' && !c.is_alphanumeric());
    let names: Vec<_> = alerts.filter(|word| word.starts_with("kreplica_")).collect();
    assert!(!names.is_empty());
    // The tests of the cluster look for the others.
    for name in names.iter().filter(|name| !name.starts_with("kreplica_cluster_")) {
        assert_has(&served, &format!("\n{name}"));
    }

    drop(replica_daemon);
    primary.kreplica("delete bob dave").ok();
    wait_for_problem(&primary, "replica is not connected");
    assert_has(&get(ports[0], "/healthz"), " 503 ");
    assert_has(
        &get(ports[0], "/metrics"),
        "\nkreplica_replica_lag_updates{replica=\"replica\"} 2\n",
    );

    daemon.signal("TERM");
    assert!(daemon.wait().success());
    let status = primary.kreplica("status").exits(1).out;
    ["principals    28", "serial 1, 2 updates and", "the replica is new", "daemon is not running"]
        .iter()
        .for_each(|words| assert_has(&status, words));
}

#[test]
fn sighup_takes_a_new_allow_list_and_keeps_the_old_one_if_that_is_broken() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let kept = lab.host("kept");
    let dropped = lab.host("dropped");
    let write = |rest: &str| {
        std::fs::write(
            primary.path("serve.conf"),
            format!("\u{feff}# kdc\r\nlisten = \"127.0.0.1:{}\"\r\n{rest}", primary.port),
        )
        .unwrap()
    };
    for (rest, cause) in [
        ("alow = a", "serve.conf:3: there is no setting \"alow\""),
        ("listen = b", "serve.conf:3: listen is set twice"),
        ("allow a", ":3: a setting is `name = value`"),
        ("verify_every = soon", "serve.conf: invalid value 'soon'"),
    ] {
        write(rest);
        primary.kreplica("serve --config serve.conf").refused(cause);
    }
    write("allow = kept, dropped\n");
    let daemon = primary.serve("--config serve.conf");
    let _daemons = [&kept, &dropped].map(|replica| replica.serve(&primary.upstream()));
    dropped.catch_up_with(&primary);

    write("allow = kept\nallow = not/a/name\n");
    daemon.signal("HUP");
    wait_for_problem(&primary, "the reload failed");
    primary.kreplica("delete bob").ok();
    dropped.catch_up_with(&primary);

    write("allow = kept\n");
    daemon.signal("HUP");
    wait_for_problem(&dropped, "dropped is not allowed to follow");
    primary.kreplica("delete dave").ok();
    kept.catch_up_with(&primary);
    assert!(dropped.principal("dave").is_some());
    primary.kreplica("status").ok();

    write("");
    daemon.signal("HUP");
    wait_for_problem(&kept, "kept is not allowed to follow");
}

#[test]
fn a_certificate_that_runs_out_is_warned_of_and_replaced_without_a_restart() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    lab.kreplica("certs --renew --days 20 tls primary").ok();
    let daemon = primary.serve("");
    daemon.wait_for_log("is valid only until");
    assert_has(&primary.kreplica("status").ok().out, "warning       the TLS certificate");
    lab.kreplica("certs --renew --days 2 tls primary").ok();
    daemon.signal("HUP");
    wait_for_problem(&primary, "the TLS certificate");
    lab.kreplica("certs --renew tls primary").ok();
    daemon.signal("HUP");
    wait_for("the new certificate", || primary.status()["healthy"] == true);
    let status = primary.status();
    assert_eq!(status["warnings"], serde_json::json!([]));
    let in_30_days = u64::from(kreplica_dump::Timestamp::now().0) + 30 * 86_400;
    assert!(status["certificate_expires"].as_u64().unwrap() > in_30_days);
}
