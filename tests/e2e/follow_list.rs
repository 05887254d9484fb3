//! A replica that follows whichever host of a list answers. The hosts are two relays of one primary.

use kreplica_testbed::*;

use crate::*;

/// The options that make a host follow any of `hosts`.
pub fn following_any(hosts: &[&Host]) -> String {
    let addresses: Vec<_> = hosts.iter().map(|host| format!("127.0.0.1:{}", host.port)).collect();
    let names: Vec<_> = hosts.iter().map(|host| host.name.as_str()).collect();
    format!(" --follow {} --upstream-name {} ", addresses.join(","), names.join(","))
}

#[track_caller]
pub fn wait_until_following(replica: &Host, upstream: &Host) {
    let label = format!("{} (127.0.0.1:{})", upstream.name, upstream.port);
    wait_for(&format!("{} to follow {label}", replica.name), || {
        let status = replica.status();
        status["upstream"]["name"] == label && status["upstream"]["connected"] == true
    });
}

/// Checks that a replica has had only its first resync, and has saved no changes.
#[track_caller]
pub fn assert_never_went_back(replica: &Host) {
    wait_for("health", || replica.status()["healthy"] == true);
    assert_eq!(replica.status()["full_resyncs"], 1);
    let files = std::fs::read_dir(&replica.folder).unwrap().map(|file| file.unwrap().path());
    let dumps: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|it| it == "dump")).collect();
    assert!(dumps.is_empty(), "{dumps:?}");
}

pub fn lists_replica(upstream: &Host, replica: &Host) -> bool {
    let status = upstream.status();
    status["replicas"].as_array().unwrap().iter().any(|it| it["name"] == replica.name)
}

struct Realm {
    _top: Service,
    relays: [Option<Service>; 2],
    /// Between the primary and the second relay.
    link: Proxy,
    /// The primary, the relays and the leaf.
    hosts: [Host; 4],
    _lab: Lab,
}

impl Realm {
    fn new() -> Self {
        let lab = lab();
        let primary = realm_on(&lab, "primary", "kreplica");
        let [first, second, leaf] = ["first", "second", "leaf"].map(|name| lab.host(name));
        let mut realm = Self {
            _top: primary.serve(&primary.feeding(&[&first, &second, &leaf])),
            relays: [None, None],
            link: Proxy::to(primary.port, Flow::Open),
            hosts: [primary, first, second, leaf],
            _lab: lab,
        };
        for relay in 0..2 {
            realm.start_relay(relay);
            realm.hosts[relay + 1].catch_up_with(&realm.hosts[0]);
        }
        realm
    }

    fn start_relay(&mut self, index: usize) {
        let [primary, .., leaf] = &self.hosts;
        let relay = &self.hosts[index + 1];
        let upstream = primary.upstream_through([primary.port, self.link.port][index]);
        self.relays[index] = Some(relay.serve(&(upstream + &relay.feeding(&[leaf]))));
    }

    fn start_leaf(&self) -> Service {
        let [_, first, second, leaf] = &self.hosts;
        leaf.serve(&following_any(&[first, second]))
    }

    #[track_caller]
    fn add_and_see_at_leaf(&self, name: &str) {
        self.hosts[0].kadmin(&format!("addprinc -nokey {name}"));
        self.hosts[3].catch_up_with(&self.hosts[0]);
    }
}

#[test]
fn updates_verify_and_lockout_move_on_from_a_host_that_freezes_or_dies() {
    let mut realm = Realm::new();
    let [primary, first, second, leaf] = &realm.hosts;
    primary.kreplica("lockout share locks").ok();
    let (_daemon, _kdc) = start_replica(leaf, primary, &following_any(&[first, second]));
    let _primary_kdc = primary.start_kdc("");
    wait_until_following(leaf, first);

    realm.relays[0].as_ref().unwrap().signal("STOP");
    realm.add_and_see_at_leaf("frozen");
    wait_until_following(leaf, second);
    leaf.kreplica("verify").ok();
    wait_for("the mode", || leaf.status()["lockout_mode"] == "locks");
    lock_out(leaf, "alice");
    wait_for("the lock", || primary.kinit("alice", "pw") == Login::Locked);

    realm.relays[0].as_ref().unwrap().signal("CONT");
    realm.relays[1] = None;
    realm.add_and_see_at_leaf("killed");
    wait_until_following(leaf, first);
    primary.kadmin("modprinc -unlock alice");
    wait_for("the unlock", || leaf.kinit("alice", "pw") == Login::Ok);
    assert_never_went_back(leaf);
}

#[test]
fn only_the_host_that_was_followed_last_misses_the_replica() {
    let mut realm = Realm::new();
    let daemon = realm.start_leaf();
    wait_until_following(&realm.hosts[3], &realm.hosts[1]);
    let mut stopped = realm.relays[0].take().unwrap();
    stopped.signal("TERM");
    stopped.wait();
    assert!(lists_replica(&realm.hosts[1], &realm.hosts[3]));
    wait_until_following(&realm.hosts[3], &realm.hosts[2]);

    realm.start_relay(0);
    let [_, first, second, leaf] = &realm.hosts;
    wait_for("the farewell", || !lists_replica(first, leaf) && first.status()["healthy"] == true);
    drop(daemon);
    wait_for_problem(second, "leaf");
    let daemon = realm.start_leaf();
    daemon.wait_for_log("following second");
}

#[test]
fn a_relay_that_is_behind_does_not_take_the_replica_back() {
    let mut realm = Realm::new();
    let daemon = realm.start_leaf();
    realm.link.set(Flow::CutAfter(0));
    realm.add_and_see_at_leaf("ahead");
    realm.relays[0] = None;
    wait_for("several rounds", || daemon.log().contains("trying again in 400ms"));
    let [_, first, second, leaf] = &realm.hosts;
    wait_for_problem(leaf, "it is a relay that is behind this host");
    wait_for_problem(leaf, &format!("at first (127.0.0.1:{}), ", first.port));
    assert!(leaf.principal("ahead").is_some());

    realm.link.set(Flow::Open);
    wait_until_following(leaf, second);
    assert_never_went_back(leaf);
}

#[test]
fn a_resync_is_taken_only_if_no_host_has_the_updates_and_it_saves_nothing() {
    let realm = Realm::new();
    let [primary, first, second, leaf] = &realm.hosts;
    let fall_behind = |name: &str, trimmed: &[&Host]| {
        primary.kadmin(&format!("addprinc -nokey {name}"));
        [first, second].iter().for_each(|relay| relay.catch_up_with(primary));
        trimmed.iter().for_each(|relay| relay.trim_log());
    };
    let catch_up = |upstream| {
        let daemon = realm.start_leaf();
        leaf.catch_up_with(primary);
        wait_until_following(leaf, upstream);
        daemon
    };
    drop(catch_up(first));
    fall_behind("one", &[first]);
    let mut daemon = catch_up(second);
    assert_never_went_back(leaf);
    daemon.signal("TERM");
    daemon.wait();

    fall_behind("two", &[first, second]);
    let _daemon = catch_up(first);
    wait_for("health", || leaf.status()["healthy"] == true);
    assert_eq!(leaf.status()["full_resyncs"], 2);
}

#[test]
fn a_list_is_read_from_the_settings_file_and_again_on_reload() {
    let realm = Realm::new();
    let [_, first, second, leaf] = &realm.hosts;
    let settings = leaf.path("serve.conf");
    let nobody = free_port();
    let text = format!(
        "follow = 127.0.0.1:{nobody}, 127.0.0.1:{}\nupstream-name = gone, first\n",
        first.port
    );
    std::fs::write(&settings, text).unwrap();
    let daemon = leaf.serve("--config serve.conf");
    wait_until_following(leaf, first);

    rewrite(&settings, &format!(":{}", first.port), &format!(":{}", second.port));
    rewrite(&settings, "gone, first", "second");
    daemon.signal("HUP");
    wait_for_problem(leaf, "one name for each address");
    realm.add_and_see_at_leaf("kept");
    rewrite(&settings, "second", "gone second");
    daemon.signal("HUP");
    wait_until_following(leaf, second);
    assert_never_went_back(leaf);
}

#[test]
fn a_bad_list_is_refused() {
    let lab = lab();
    let host = lab.host("leaf");
    let address = format!("127.0.0.1:{}", free_port());
    for (options, words) in [
        (",".into(), "--follow names no host"),
        (format!("{address},localhost"), "\"localhost\" is not HOST:PORT"),
        (format!("{address},{address}"), "twice"),
        (format!("{address} --upstream-name a,b"), "one name for each address"),
    ] {
        host.kreplica(&format!("serve --tls ../tls/leaf --follow {options}")).refused(words);
    }
}

#[test]
fn a_promoted_replica_looks_for_the_old_primary_at_every_host_of_its_list() {
    let realm = Realm::new();
    let [primary, first, _, leaf] = &realm.hosts;
    let daemon = leaf.serve(&following_any(&[first, primary]));
    daemon.wait_for_log("following first");
    leaf.kreplica("promote").ok();
    daemon.wait_for_log("the old primary primary is running");
    wait_for_problem(primary, "promoted");
}
