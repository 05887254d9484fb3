//! Backing up to a bucket on moto's S3 server, always with keys and an endpoint on loopback.

use kreplica_dump::Record;
use kreplica_store::{Author, Overwrite, Store};
use kreplica_testbed::*;

use crate::backup::{assert_restores, change, restored, ship, stop};
use crate::*;

#[test]
fn more_objects_than_one_listing_holds_are_restored_and_resumed() {
    const COMMITS: u32 = 1010;
    let lab = lab();
    let server = S3Server::start(&lab, free_port());
    server.make_bucket();
    let vault = Vault::in_bucket(&lab, "realm/one", server.port);
    let host = host_with_sample(&lab, "primary");
    let spare = lab.host("spare");
    let store = Store::open(&host.database).unwrap();
    let bound = tokio::sync::watch::Sender::new(store.state().unwrap().history.head.serial);
    let shipper = ship(&vault, &store, bound.subscribe());
    let wait_for_shipper = || {
        let shipped = || shipper.reporter().progress().shipped.map(|position| position.serial);
        wait_for("the shipper", || shipped() == Some(*bound.borrow()));
    };
    let mut early = Vec::new();
    for number in 0..COMMITS {
        let mut transaction = store.begin(Author::Local).unwrap();
        let record = Record::Principal(synthetic_principal(number));
        transaction.put(&record, Overwrite::NOTHING).unwrap();
        if number == 0 {
            wait_for_shipper();
        }
        let head = transaction.commit().unwrap().history.head;
        wait_for_shipper();
        bound.send_replace(head.serial);
        if number == 20 {
            early = host.replicated();
        }
    }
    wait_for_shipper();
    drop(shipper);
    assert_has(&server.request("GET", "vault?list-type=2"), "<IsTruncated>true");

    let daemon = vault.serve(&host, "");
    daemon.wait_for_log(&format!("going on from serial {}", COMMITS + 1));
    change(&host, 1);
    host.wait_for_backup();
    stop(daemon);
    assert_restores(&vault, &spare, &host);
    assert!(restored(&vault, &spare, "--at 22") == early);

    let listing = server.request("GET", "vault?list-type=2&max-keys=30");
    let keys = listing.split("<Key>").filter_map(|rest| rest.split('<').next());
    let key = keys.filter(|key| key.contains("/0000000010-") && key.contains("_changes")).last();
    server.request("DELETE", &format!("vault/{}", key.unwrap()));
    assert_has(&vault.list(&spare).exits(1).out, "serials 10 to 10 are missing");
}

#[test]
fn a_bucket_that_refuses_stalls_or_restarts_delays_nothing_and_catches_up() {
    let lab = lab();
    let server = S3Server::start(&lab, free_port());
    let proxy = Proxy::to(server.port, Flow::Open);
    let vault = Vault::in_bucket(&lab, "realm", proxy.port);
    let host = host_with_sample(&lab, "primary");
    let spare = lab.host("spare");
    let daemon = vault.serve(&host, "");
    wait_for_problem(&host, "the server answered NoSuchBucket");
    vault.restore(&spare, "").refused("NoSuchBucket");
    server.make_bucket();
    host.wait_for_backup();

    proxy.set(Flow::CutAfter(0));
    change(&host, 1);
    wait_for_problem(&host, "the backup is not being written");
    let shown = host.status().to_string() + &daemon.log() + &vault.list(&spare).exits(2).err;
    assert!(!shown.contains(Vault::SECRET), "{shown}");
    proxy.set(Flow::Open);
    host.wait_for_backup();

    proxy.set(Flow::StallAfter(0));
    let faults = proxy.faults();
    change(&host, 2);
    wait_for("an upload to stall", || proxy.faults() > faults);
    change(&host, 3);
    assert_eq!(host.status()["backup"]["lag_updates"], 2);
    daemon.signal("TERM");
    daemon.wait_for_log("the next start ships what is left");
    stop(daemon);
    proxy.set(Flow::Open);
    let _daemon = vault.serve(&host, "");
    host.wait_for_backup();
    assert_restores(&vault, &spare, &host);
    vault.check(&spare).ok();

    // The new server has lost every object.
    let port = server.port;
    drop(server);
    let server = S3Server::start(&lab, port);
    server.make_bucket();
    change(&host, 4);
    wait_for("a snapshot", || server.request("GET", "vault?list-type=2").contains("_snapshot"));
    host.wait_for_backup();
    assert_restores(&vault, &spare, &host);
}

#[test]
fn a_large_snapshot_goes_in_parts_and_expires() {
    let lab = lab();
    let server = S3Server::start(&lab, free_port());
    server.make_bucket();
    let vault = Vault::in_bucket(&lab, "realm", server.port);
    let host = host_with_sample(&lab, "primary");
    let spare = lab.host("spare");
    let store = Store::open(&host.database).unwrap();
    let mut transaction = store.begin(Author::Local).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for mut principal in (0..160).map(synthetic_principal) {
        let mut noise = vec![0; 60_000];
        rng.fill(&mut noise);
        principal.set_tl(1000, noise);
        transaction.put(&Record::Principal(principal), Overwrite::NOTHING).unwrap();
    }
    transaction.commit().unwrap();
    let daemon = vault.serve(&host, "");
    host.wait_for_backup();
    stop(daemon);
    let listing = || server.request("GET", "vault?list-type=2");
    let log = std::fs::read_to_string(lab.path("moto.log")).unwrap();
    assert_has(&log, "partNumber=2");
    assert_restores(&vault, &spare, &host);

    host.load(sample());
    let daemon = vault.serve(&host, "--backup-keep 1s");
    wait_for("the large snapshot to expire", || !listing().contains("/0000000161-"));
    drop(daemon);
    assert_restores(&vault, &spare, &host);
}

#[test]
fn a_key_that_cannot_be_listed_is_named_for_removal() {
    let lab = lab();
    let server = S3Server::start(&lab, free_port());
    server.make_bucket();
    let vault = Vault::in_bucket(&lab, "realm", server.port);
    let host = host_with_sample(&lab, "primary");
    stop(vault.serve(&host, "").once(|daemon| daemon.log().contains("began")));
    server.request("PUT", "vault/realm//README");
    vault.list(&host).refused("remove the key \"realm//README\"");
    server.request("DELETE", "vault/realm//README");
    vault.list(&host).ok();
}
