//! Certificates that renew themselves.

use kreplica_dump::Timestamp;

use super::*;

fn days_left(host: &Host) -> u64 {
    let expires = host.status()["certificate_expires"].as_u64().unwrap_or_default();
    expires.saturating_sub(Timestamp::now().0.into()).div_ceil(86_400)
}

/// A primary and a replica whose certificates, from the lab's CA, last ten days.
fn hosts_near_expiry(lab: &Lab) -> [Host; 2] {
    let hosts = [host_with_sample(lab, "primary"), lab.host("replica")];
    lab.kreplica("certs --renew --days 10 tls primary replica").ok();
    hosts
}

#[test]
fn the_holder_of_the_ca_renews_its_own_certificate_and_its_replicas() {
    let lab = lab();
    let [primary, replica] = hosts_near_expiry(&lab);
    let key = read(lab.path("tls/replica/key.pem"));
    // The replica comes first, so it must try again.
    let follower = replica.serve(&primary.upstream());
    let leader = primary.serve(&(primary.feeding(&[&replica]) + "--ca ../tls"));
    for host in [&primary, &replica] {
        wait_for("the renewal", || days_left(host) == 90);
    }
    assert!(read(lab.path("tls/replica/key.pem")) == key);

    // The files have the new certificates, which still work when the old ones would not.
    drop((follower, leader));
    let later = |host: &Host, options: &str| {
        let serve = host.mit("faketime -f +20d").arg(&host.binary).arg("serve");
        let serve = serve.words(&format!("-d principal --tls ../tls/{} {options}", host.name));
        serve.env("FAKETIME_DONT_FAKE_MONOTONIC", "1").start(&host.path("serve.log"))
    };
    let _leader = later(&primary, &primary.feeding(&[&replica])).listening(primary.port);
    let _follower = later(&replica, &primary.upstream());
    primary.kreplica("delete alice").ok();
    replica.catch_up_with(&primary);
}

#[test]
fn a_certificate_from_a_sites_own_ca_is_left_alone_and_keeps_working() {
    let lab = lab();
    let [primary, replica] = hosts_near_expiry(&lab);
    lab.kreplica("certs other-ca somebody").ok();
    let leader = primary.serve(&(primary.feeding(&[&replica]) + "--ca ../other-ca"));
    let follower = replica.serve(&primary.upstream());
    for daemon in [&leader, &follower] {
        daemon.wait_for_log("it is from another CA");
    }
    replica.catch_up_with(&primary);
    assert_eq!([&primary, &replica].map(days_left), [10, 10]);
}

#[test]
fn a_host_that_is_not_allowed_gets_no_renewal() {
    let lab = lab();
    let [primary, replica] = hosts_near_expiry(&lab);
    let _leader = primary.serve(&(primary.feeding(&[&lab.host("other")]) + "--ca ../tls"));
    replica.serve(&primary.upstream()).wait_for_log("this host is not allowed there");
}

#[test]
fn a_host_whose_certificate_is_lost_joins_again() {
    let lab = lab();
    let kdc1 = Machine::initialised(&lab);
    let kdc2 = Machine::fresh(&lab, "kdc2", &kdc1);
    kdc2.join_with(&kdc1.invite("--with-stash kdc2.example.com")).ok();
    assert_eq!(kdc2.kinit("alice", "bad"), Login::Wrong);
    fs::write(kdc2.path("tls/kdc2.example.com/cert.pem"), "").unwrap();
    kdc2.join_with(&kdc1.invite("kdc2.example.com")).ok();
    kdc1.kadmin("addprinc -nokey later");
    kdc2.catch_up_with(&kdc1);
    assert_eq!(kdc2.failures("alice"), 1);
    assert_eq!(kdc1.text("serve.conf").matches("\nallow = kdc2").count(), 1);
}
