//! Runs the commands of `docs/cluster.md`, as they are printed there.

use super::*;
use crate::admin::{Admin, Site};
use crate::manual::{block, shell};

const CLUSTER_PAGE: &str = include_str!("../../../docs/cluster.md");

/// The page as it is read on one host, with the lab's folders in the place of the system's.
fn page_for(kdc: &Admin) -> String {
    let mut page = CLUSTER_PAGE.replace("name=kdc1", &format!("name={}", kdc.host.name));
    for (system, lab) in [
        ("-o etcd ", ""),
        ("/etc/default/etcd", "/root/etcd.env"),
        ("/etc/etcd", "/root/etcd-keys"),
        ("/var/lib/etcd/", "/root/etcd-"),
        ("/var/lib/krb5kdc/", "/root/"),
        // The member that is added is the one that was removed.
        ("kdc4", "kdc3"),
    ] {
        page = page.replace(system, lab);
    }
    page
}

#[track_caller]
fn follow(kdc: &mut Admin, words: &str) -> String {
    kdc.follow(&page_for(kdc), words)
}

fn start_etcd(kdc: &Admin) -> Service {
    let address = kdc.host.name.replace("kdc", "//127.0.0.1");
    let script = block(&page_for(kdc), "ETCD_NAME", &kdc.host).replace("//127.0.0.1", &address);
    shell(&kdc.host, &script).ok();
    shell(&kdc.host, "set -a; . ./etcd.env; exec etcd")
        // On loopback every connection comes from 127.0.0.1, which is in no node's certificate.
        .env("ETCD_EXPERIMENTAL_PEER_SKIP_CLIENT_SAN_VERIFICATION", "true")
        .start(&kdc.host.path("etcd.log"))
}

#[track_caller]
fn wait_until_in_sync(kdc: &Admin) {
    wait_for("the member to be in sync", || {
        let cluster = kdc.host.status()["cluster"].take();
        let set = cluster["in_sync"].as_array().unwrap();
        cluster["writable"] == true && set.contains(&cluster["member"])
    });
}

#[test]
fn a_primary_and_two_replicas_become_a_cluster_whose_members_come_and_go() {
    isolated(|| {
        let lab = lab();
        let mut site = Site::install(&lab);
        site.add_kdc3();
        let Site { mut workstation, kdc1, kdc2, kdc3 } = site;
        let mut kdcs = [kdc1, kdc2, kdc3];
        follow(&mut workstation, "kreplica certs etcd-ca");
        let etcd = kdcs.each_ref().map(start_etcd);
        etcd.iter().for_each(|node| node.wait_for_log("ready to serve client requests"));
        kdcs.iter_mut().rev().for_each(|kdc| drop(follow(kdc, "advertise =")));
        assert_has(&follow(&mut kdcs[0], "kreplica cluster init"), "primary   kdc1.example.com");
        follow(&mut kdcs[0], "kadm5.acl");
        for kdc in &mut kdcs[1..] {
            follow(kdc, "enable --now krb5-admin-server");
        }
        kdcs.iter().for_each(Admin::wait_for_health);
        add(&kdcs[2].host, "forwarded").ok();
        assert!(kdcs.iter().all(|kdc| kdc.host.principal("forwarded").is_some()));
        assert!(kdcs.iter().all(|kdc| kdc.host.status()["full_resyncs"].as_u64() <= Some(1)));

        assert_has(&follow(&mut kdcs[0], "cluster switch"), "primary   kdc2.example.com");
        follow(&mut kdcs[0], "restart kreplica krb5-kdc");
        follow(&mut kdcs[2], "principal.kreplica-lock");
        assert!(kdcs[2].host.principal("forwarded").is_some());

        follow(&mut kdcs[2], "disable --now kreplica");
        for kdc in &mut kdcs[..2] {
            follow(kdc, "(member|allow)");
            wait_until_in_sync(kdc);
        }
        kdcs[..2].iter().for_each(Admin::wait_for_health);
        add(&kdcs[0].host, "meanwhile").ok();

        for kdc in &mut kdcs[..2] {
            follow(kdc, "echo 'member =");
            wait_until_in_sync(kdc);
        }
        kdcs[2].systemctl("start kreplica");
        kdcs.iter().for_each(Admin::wait_for_health);
        assert!(kdcs[2].host.principal("meanwhile").is_some());

        kdcs[1..].iter_mut().for_each(|kdc| kdc.systemctl("stop kreplica"));
        follow(&mut kdcs[0], "kreplica cluster force-primary");
        add(&kdcs[0].host, "forced").ok();
        drop(etcd);
        follow(&mut kdcs[0], "kreplica promote");
        add(&kdcs[0].host, "alone").ok();
        assert_eq!(kdcs[0].host.status()["cluster"], serde_json::Value::Null);
    });
}
