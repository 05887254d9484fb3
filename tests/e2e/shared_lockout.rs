//! Realm-wide lockout on three real KDCs in a line: primary, relay and leaf.

use kreplica_testbed::Login::{Locked, Ok, Wrong};
use kreplica_testbed::*;

use crate::lockout_commands::lockout_of;
use crate::*;

struct Realm {
    /// In the order of the hosts. They end before the lab is removed.
    daemons: [Option<Service>; 3],
    _kdcs: [Service; 3],
    /// Between the relay and the leaf.
    link: Proxy,
    hosts: [Host; 3],
    lab: Lab,
}

impl Realm {
    fn sharing(mode: &str) -> Self {
        let lab = lab();
        let primary = realm_on(&lab, "primary", "kreplica");
        let relay = lab.host("relay");
        let leaf = lab.host("leaf");
        let link = Proxy::to(relay.port, Flow::Open);
        let top = (
            primary.serve(&format!("{} spare", primary.feeding(&[&relay]))),
            primary.start_kdc(""),
        );
        let middle =
            start_replica(&relay, &primary, &(primary.upstream() + &relay.feeding(&[&leaf])));
        let bottom = start_replica(&leaf, &primary, &relay.upstream_through(link.port));
        let daemons = [top.0, middle.0, bottom.0].map(Some);
        let _kdcs = [top.1, middle.1, bottom.1];
        let realm = Self { daemons, _kdcs, link, hosts: [primary, relay, leaf], lab };
        realm.set_mode(mode);
        realm
    }

    fn set_mode(&self, mode: &str) {
        self.hosts[0].kreplica("lockout share").arg(mode).ok();
        wait_for("the mode", || {
            self.hosts.iter().all(|host| host.status()["lockout_mode"] == mode)
        });
    }

    #[track_caller]
    fn wait_until(&self, field: &str, value: impl Into<serde_json::Value>) {
        let value = value.into();
        wait_for(&format!("{field} to be {value}"), || {
            self.hosts.iter().all(|host| lockout_of(host, "alice")[field] == value)
        });
    }

    fn logins(&self) -> [Login; 3] {
        self.hosts.each_ref().map(|host| host.kinit("alice", "pw"))
    }

    fn start_leaf(&mut self) {
        self.daemons[2] =
            Some(self.hosts[2].serve(&self.hosts[1].upstream_through(self.link.port)));
    }
}

#[test]
fn guessing_round_robin_is_judged_nine_seven_or_three_times() {
    for (mode, expected) in [("none", 9), ("locks", 7), ("failures", 3)] {
        let realm = Realm::sharing(mode);
        let mut judged = 0;
        for host in realm.hosts.iter().cycle().take(12) {
            if host.kinit("alice", "bad") == Wrong {
                judged += 1;
                // The benchmark makes the same guesses 100 ms apart, with no such wait.
                if mode != "none" {
                    realm.wait_until("realm_failures", judged);
                }
            }
        }
        assert_eq!((judged, realm.logins()), (expected, [Locked; 3]), "{mode}");
    }
}

#[test]
fn an_unlock_on_any_host_releases_all_and_clears_each_count_once() {
    let realm = Realm::sharing("locks");
    let [primary, relay, leaf] = &realm.hosts;
    let before = primary.replicated();
    assert_eq!(relay.kinit("alice", "bad"), Wrong);
    lock_out(primary, "alice");
    realm.wait_until("locked_at", "primary");
    assert_eq!(realm.logins(), [Locked; 3]);
    assert_has(&leaf.kreplica("lockout list").ok().out, "alice@EXAMPLE.COM\tlocked");

    assert_has(&leaf.kreplica("lockout unlock alice").ok().out, "on every KDC");
    realm.wait_until("locked", false);
    assert_eq!(realm.hosts.each_ref().map(|host| host.failures("alice")), [0; 3]);
    lock_out(leaf, "alice");
    realm.wait_until("locked_at", "primary/relay/leaf");
    assert!(
        realm.hosts.iter().all(|host| host.replicated() == before),
        "events are in no log and no dump"
    );

    wait_for("the ledger", || {
        lockout_of(primary, "alice")["events"].as_array().unwrap().len() == 3
    });
    let shown = primary.kreplica("lockout status alice").ok().out;
    [
        "locked at primary",
        "unlocked at primary/relay/leaf",
        "locked at primary/relay/leaf",
        "leaf: 3 failures",
    ]
    .iter()
    .for_each(|words| assert_has(&shown, words));

    for release in ["modprinc -unlock alice", "cpw -pw other alice"] {
        primary.kadmin(release);
        realm.wait_until("locked", false);
        lock_out(relay, "alice");
        realm.wait_until("locked_at", "primary/relay");
        // Without sharing, an unlock forgives the failures of its whole second.
        pass_seconds(1);
    }
    relay.kreplica("lockout share none").refused("topmost");
    realm.set_mode("none");
    assert_eq!([relay.kinit("alice", "other"), leaf.kinit("alice", "other")], [Locked, Ok]);
}

#[test]
fn a_timed_lock_ends_everywhere_together_and_a_success_resets_the_total() {
    let realm = Realm::sharing("failures");
    let [primary, relay, leaf] = &realm.hosts;
    primary.kreplica("policy set three --lockoutduration 6").ok();
    leaf.catch_up_with(primary);
    assert_eq!(realm.logins(), [Ok; 3]);
    assert_eq!(
        lockout_of(leaf, "alice")["kdcs"].as_array().unwrap().len(),
        1,
        "good logins are no events"
    );

    assert_eq!([leaf.kinit("alice", "bad"), leaf.kinit("alice", "bad")], [Wrong; 2]);
    realm.wait_until("realm_failures", 2);
    assert_eq!(primary.kinit("alice", "pw"), Ok);
    realm.wait_until("realm_failures", 0);
    assert_eq!([leaf.kinit("alice", "bad"), leaf.kinit("alice", "bad")], [Wrong; 2]);
    realm.wait_until("realm_failures", 2);

    assert_eq!(relay.kinit("alice", "bad"), Wrong);
    let until = lockout_of(relay, "alice")["locked_until"].clone();
    realm.wait_until("locked_until", until.clone());
    assert_eq!(realm.logins(), [Locked; 3]);
    wait_for("the lock to end", || {
        u64::from(kreplica_dump::Timestamp::now().0) >= until.as_u64().unwrap()
    });
    assert_eq!(realm.logins(), [Ok; 3]);
}

#[test]
fn a_kdc_that_is_cut_off_enforces_what_it_knows_and_tells_the_rest_later() {
    let mut realm = Realm::sharing("failures");
    realm.hosts[0].kinit("alice", "bad");
    realm.wait_until("realm_failures", 1);
    realm.link.set(Flow::CutAfter(0));
    // This is older than the lock that follows, so it must not cancel it.
    realm.hosts[1].kreplica("lockout unlock alice").ok();
    assert_eq!([(); 3].map(|()| realm.hosts[2].kinit("alice", "bad")), [Wrong, Wrong, Locked]);
    assert_eq!(realm.logins(), [Ok, Ok, Locked]);
    realm.link.set(Flow::Open);
    realm.wait_until("locked_at", "primary/relay/leaf");

    realm.daemons[2] = None;
    realm.hosts[2].kreplica("lockout unlock alice").ok();
    assert_eq!(realm.logins(), [Locked, Locked, Ok]);
    realm.start_leaf();
    realm.wait_until("locked", false);
}

#[test]
fn a_lock_survives_restarts_and_a_resync_and_reaches_a_new_replica_with_a_wrong_clock() {
    let mut realm = Realm::sharing("locks");
    lock_out(&realm.hosts[1], "alice");
    realm.wait_until("locked_at", "primary/relay");
    realm.daemons[0] = None;
    realm.daemons[2] = None;
    realm.hosts[0].kreplica("kproplog -R").ok();
    realm.daemons[0] = Some(
        realm.hosts[0].serve(&format!("{} spare", realm.hosts[0].feeding(&[&realm.hosts[1]]))),
    );
    realm.hosts[1].catch_up_with(&realm.hosts[0]);
    realm.start_leaf();
    realm.hosts[2].catch_up_with(&realm.hosts[0]);
    // The relay has taken a resync, and has passed it on as changes.
    assert_eq!(realm.hosts[1].status()["full_resyncs"], 2);
    assert_eq!(
        (realm.hosts[2].status()["full_resyncs"].as_u64(), realm.logins()),
        (Some(1), [Locked; 3])
    );

    let spare = realm.lab.host("spare");
    let primary = &realm.hosts[0];
    let ahead = |words: &str| {
        spare
            .program("faketime")
            .words("-f +280")
            .arg(&spare.binary)
            .words(words)
            .words("-d principal")
            .env("DONT_FAKE_MONOTONIC", "1")
    };
    let daemon = ahead(&format!("serve --tls ../tls/spare {}", primary.upstream()))
        .start(&spare.path("serve.log"));
    wait_for("the clock to be measured", || {
        spare.status()["clock_offset"].as_f64().is_some_and(|seconds| (seconds + 280.0).abs() < 1.0)
    });
    spare.catch_up_with(primary);
    wait_for("the lock", || lockout_of(&spare, "alice")["locked"] == true);

    // By the spare's own clock, this unlock would be later than the lock that follows it.
    drop(daemon);
    ahead("lockout unlock alice").ok();
    realm.hosts[2].kreplica("lockout unlock alice").ok();
    pass_seconds(1);
    lock_out(&realm.hosts[2], "alice");
    let _daemon = ahead(&format!("serve --tls ../tls/spare {}", primary.upstream()))
        .start(&spare.path("serve.log"));
    wait_for("the newer lock", || lockout_of(&spare, "alice")["locked_at"] == "primary/relay/leaf");
    assert_eq!(realm.logins(), [Locked; 3]);
}

#[test]
fn starting_to_add_failures_up_locks_nobody() {
    let realm = Realm::sharing("locks");
    realm.hosts.iter().for_each(|host| assert_eq!(host.kinit("alice", "bad"), Wrong));
    realm.wait_until("realm_failures", 3);
    realm.set_mode("failures");
    realm.wait_until("locked", false);
    assert_eq!(realm.logins(), [Ok; 3]);
}

#[test]
fn loading_an_update_releases_no_lock() {
    let realm = Realm::sharing("locks");
    let primary = &realm.hosts[0];
    lock_out(&realm.hosts[2], "alice");
    realm.wait_until("locked", true);
    primary.mit("kdb5_util dump").arg(primary.path("update.dump")).ok();
    primary.mit("kdb5_util load -update").arg(primary.path("update.dump")).ok();
    assert_eq!(realm.logins(), [Locked; 3]);
}

#[test]
fn a_new_password_outranks_an_older_lock_that_the_primary_has_not_heard_of() {
    let realm = Realm::sharing("locks");
    let [primary, _, leaf] = &realm.hosts;
    realm.link.set(Flow::CutAfter(0));
    lock_out(leaf, "alice");
    primary.kadmin("cpw -pw other alice");
    realm.link.set(Flow::Open);
    leaf.catch_up_with(primary);
    wait_for("the release", || lockout_of(leaf, "alice")["locked"] == false);
    assert_eq!(realm.hosts.each_ref().map(|host| host.kinit("alice", "other")), [Ok; 3]);
}

#[test]
fn a_lock_arrives_while_a_change_of_mode_waits_for_a_transaction() {
    let realm = Realm::sharing("locks");
    let [primary, relay, leaf] = &realm.hosts;
    let store = kreplica_store::Store::open(&leaf.path("principal")).unwrap();
    let transaction = store.begin(kreplica_store::Author::Local).unwrap();
    primary.kreplica("lockout share failures").ok();
    wait_for("the mode", || relay.status()["lockout_mode"] == "failures");
    lock_out(primary, "alice");
    wait_for("the lock", || leaf.kinit("alice", "pw") == Locked);
    drop(transaction);
    wait_for("the mode", || leaf.status()["lockout_mode"] == "failures");
}

#[test]
fn a_lock_that_only_one_replica_heard_of_reaches_the_promoted_one() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let heard = lab.host("heard");
    let heir = lab.host("heir");
    primary.kreplica("lockout share locks").ok();
    let top = (primary.serve(&primary.feeding(&[&heard, &heir])), primary.start_kdc(""));
    let replicas = [&heard, &heir].map(|host| {
        let services = start_replica(host, &primary, &primary.upstream());
        wait_for("the mode", || host.status()["lockout_mode"] == "locks");
        services
    });
    let [survivor, cut_off] = replicas;
    drop(cut_off);
    lock_out(&primary, "alice");
    wait_for("the lock", || lockout_of(&heard, "alice")["locked"] == true);
    drop((top, survivor));

    heir.kreplica("promote").ok();
    let _daemons = (heir.serve(&heir.feeding(&[&heard])), heard.serve(&heir.upstream()));
    wait_for("the lock", || lockout_of(&heir, "alice")["locked_at"] == "heir/heard/primary");
}

#[test]
fn a_stock_primarys_unlock_releases_a_shared_lock_whatever_its_clock_says() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        let _kadmind = primary.start_kadmind();
        let _kpropd = replica.start_kpropd(Maker::Kreplica, &primary, "");
        converge(&primary, &replica);
        replica.kreplica("lockout share locks").ok();
        let _replica_kdc = replica.start_kdc("");
        for skew in ["-280", "+280", "+0"] {
            lock_out(&replica, "alice");
            let kadmin = primary.program("faketime").arg("-f").arg(skew);
            kadmin.words("kadmin.local modprinc -unlock alice").ok();
            wait_for("the release", || lockout_of(&replica, "alice")["locked"] == false);
        }
        lock_out(&replica, "alice");
    });
}
