//! Renewal, and the names in certificates.

use kreplica_testbed::*;

use crate::*;

fn copy_folder(from: &std::path::Path, into: &std::path::Path) {
    std::fs::create_dir_all(into).unwrap();
    Run::new("cp").arg("-rp").arg(from).arg(into).ok();
}

#[test]
fn a_certificate_is_renewed_where_the_ca_is_then_copied_and_reloaded() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    lab.kreplica("certs --renew --days 2 tls replica").ok();
    copy_folder(&lab.path("tls/replica"), &replica.path("tls"));
    let upstream = primary.serve(&primary.feeding(&[&replica]));
    let daemon = replica.kreplica(&format!("serve --tls tls/replica {}", primary.upstream()));
    let daemon = daemon.start(&replica.path("serve.log"));
    wait_for_problem(&replica, "certs --renew");

    let files =
        || ["ca.pem", "cert.pem", "key.pem"].map(|it| read(replica.path("tls/replica").join(it)));
    let before = files();
    for words in ["--renew tls replica", "tls replica", "tls other", "--renew tls/replica replica"]
    {
        replica.program(&replica.binary).arg("certs").words(words).refused("realm's ca.key");
    }
    assert!(files() == before && !replica.path("tls/ca.key").exists());
    lab.kreplica("certs --renew absent replica").refused("there is no CA here");
    assert!(!lab.path("absent").exists());

    lab.kreplica("certs --renew tls replica").ok();
    copy_folder(&lab.path("tls/replica"), &replica.path("tls"));
    daemon.signal("HUP");
    wait_for("good health", || replica.status()["healthy"] == true);
    drop(upstream);
    primary.edit("alice", |alice| alice.max_life += 1);
    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    replica.catch_up_with(&primary);
}

#[test]
fn a_folder_from_another_ca_is_left_alone() {
    let lab = lab();
    lab.kreplica("certs ours first").ok();
    lab.kreplica("certs theirs second").ok();
    copy_folder(&lab.path("theirs/second"), &lab.path("ours"));
    let keys = || ["first", "second"].map(|name| read(lab.path(&format!("ours/{name}/key.pem"))));
    let before = keys();
    lab.kreplica("certs --renew ours first second").refused("belongs to another CA");
    lab.kreplica("certs ours SECOND.").refused("belongs to another CA");
    std::fs::copy(lab.path("ours/ca.pem"), lab.path("ours/second/ca.pem")).unwrap();
    lab.kreplica("certs --renew ours second").refused("belongs to another CA");
    std::fs::copy(lab.path("theirs/ca.key"), lab.path("ours/ca.key")).unwrap();
    lab.kreplica("certs --renew ours first").refused("is not the certificate of");
    assert!(keys() == before);
}

#[test]
fn every_spelling_of_a_name_or_an_address_is_one_host() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let spellings = [
        ("Kdc2.Example.COM", "KDC2.example.com.", "kdc2.example.com"),
        ("2001:db8::1", "2001:DB8:0:0:0:0:0:0001", "2001:db8::1"),
        ("192.0.2.1", "::ffff:192.0.2.1", "192.0.2.1"),
    ];
    let allowed = spellings.map(|(_, allowed, _)| allowed).join(" ");
    let _primary = primary.serve(&format!("--listen 127.0.0.1:{} --allow {allowed}", primary.port));
    for (index, (issued, allowed, shown)) in spellings.into_iter().enumerate() {
        lab.kreplica("certs tls").arg(issued).ok();
        assert_has(&lab.kreplica("certs tls").arg(allowed).ok().out, &format!("kept tls/{issued}"));
        let replica = lab.host(&format!("replica{index}"));
        let _daemon = replica.serve(&format!(
            "--tls ../tls/{issued} --follow [::ffff:127.0.0.1]:{} --upstream-name PRIMARY.",
            primary.port
        ));
        replica.catch_up_with(&primary);
        assert_has(&primary.status()["replicas"].to_string(), &format!("\"name\":\"{shown}\""));
    }
}

#[test]
fn names_in_a_settings_file_are_split_at_any_kind_of_space() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    std::fs::write(primary.path("serve.conf"), "allow = other,\u{a0}replica\n").unwrap();
    let _primary =
        primary.serve(&format!("--config serve.conf --listen 127.0.0.1:{}", primary.port));
    let _replica = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
}
