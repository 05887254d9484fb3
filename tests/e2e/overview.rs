//! `status --all`: the tree of hosts of every kind, and what becomes of one that falls silent.

use kreplica_iprop::{Change, Name};
use kreplica_store::Store;
use kreplica_testbed::Maker::Mit;
use kreplica_testbed::*;
use serde_json::Value;

use crate::operation::get;
use crate::upgrade::released;
use crate::*;

/// What `status --all --json` prints. The exit status must agree with it.
#[track_caller]
pub fn overview_of(host: &Host) -> Value {
    let ran = host.kreplica("status --all --json").run();
    let overview: Value = serde_json::from_str(&ran.out).expect(&ran.err);
    assert_eq!(ran.code, Some(if overview["healthy"] == true { 0 } else { 1 }));
    overview
}

/// Waits for these hosts, each as its depth in spaces, its name, its state and its problems' codes.
#[track_caller]
pub fn wait_for_tree(host: &Host, expected: &[&str]) -> Value {
    let line = |host: &Value| {
        let codes = host["problems"].as_array().unwrap().iter().map(|note| &note["code"]);
        let words = [&host["name"], &host["state"]].into_iter().chain(codes);
        let words: Vec<_> = words.map(|word| word.as_str().unwrap()).collect();
        " ".repeat(host["depth"].as_u64().unwrap() as usize) + &words.join(" ")
    };
    let mut overview = Value::Null;
    let mut last = Vec::new();
    wait_for(&format!("{expected:?}"), || {
        overview = overview_of(host);
        let lines: Vec<_> = overview["hosts"].as_array().unwrap().iter().map(line).collect();
        if lines != last {
            eprintln!("{}: {lines:?}", host.name);
            last = lines;
        }
        last == expected
    });
    overview
}

/// Makes a replica of the sample differ from its upstream, and has it find that out.
pub fn make_differ(replica: &Host) {
    let store = Store::open(&replica.database).unwrap();
    let drift = [Change::Delete(Name::Principal("dave@EXAMPLE.COM".parse().unwrap()))];
    assert!(store.mend(store.state().unwrap().history.head, &drift).unwrap());
    replica.kreplica("verify").exits(1);
}

pub fn released_host(lab: &Lab, name: &str) -> Host {
    Host { binary: released("kreplica"), ..lab.host(name) }
}

#[test]
fn the_primary_shows_a_problem_at_any_depth_and_the_hosts_below_a_silent_one() {
    let lab = lab();
    let top = host_with_sample(&lab, "top");
    let [relay, leaf, side] = ["relay", "leaf", "side"].map(|name| lab.host(name));
    let top_daemon = top.serve(&top.feeding(&[&relay, &side]));
    let relay_daemon = relay.serve(&(top.upstream() + &relay.feeding(&[&leaf])));
    let _daemons = [leaf.serve(&relay.upstream()), side.serve(&top.upstream())];
    let healthy = ["top healthy", " relay healthy", "  leaf healthy", " side healthy"];
    let overview = wait_for_tree(&top, &healthy);
    assert_eq!(overview["healthy"], true);
    assert_eq!(overview["hosts"][2]["parent"], "relay");
    assert_eq!(overview["hosts"][2]["version"], env!("CARGO_PKG_VERSION"));
    wait_for_tree(&relay, &["relay healthy", " leaf healthy"]);
    let shown = top.kreplica("status --all").ok().out;
    let expected = "\
        HOST        ROLE     VERSION  LAG   VERIFIED  STATE\n\
        top         primary  0.0.0    -     -         healthy\n\
        |- relay    relay    0.0.0    none  never     healthy\n\
        |  `- leaf  replica  0.0.0    none  never     healthy\n\
        `- side     replica  0.0.0    none  never     healthy\n\
        \n\
        4 hosts: 4 healthy\n";
    assert_eq!(shown.replace(env!("CARGO_PKG_VERSION"), "0.0.0"), expected);

    make_differ(&leaf);
    let differs = "  leaf unhealthy records-differ";
    let overview = wait_for_tree(&top, &[healthy[0], healthy[1], differs, healthy[3]]);
    assert_eq!(overview["healthy"], false);
    assert_eq!(overview["hosts"][2]["last_verification"]["differing"], 1);
    let shown = top.kreplica("status --all").exits(1).out;
    assert_has(&shown, "PROBLEM  leaf: 1 records differed");
    assert_has(&shown, "run `kreplica verify --repair` on leaf");
    leaf.kreplica("verify --repair").ok();
    wait_for_tree(&top, &healthy);

    drop(relay_daemon);
    top.kreplica("delete dave").ok();
    let silent = [healthy[0], " relay silent replica-disconnected", "  leaf silent", healthy[3]];
    let overview = wait_for_tree(&top, &silent);
    assert_eq!(overview["hosts"][1]["lag_updates"], 1);
    assert_eq!(overview["hosts"][2]["lag_updates"], Value::Null);
    assert_has(&top.kreplica("status --all").exits(1).out, "SILENT (last heard ");

    top_daemon.signal("TERM");
    wait_for("the daemon to stop", || !is_listening(top.port));
    wait_for("its ledger", || overview_of(&top)["hosts"].as_array().unwrap().len() == 3);
    let hosts = &overview_of(&top)["hosts"];
    assert_eq!(hosts[0]["problems"][0]["code"], "daemon-down");
    assert_eq!([&hosts[1]["state"], &hosts[2]["state"]], ["silent"; 2]);
}

#[test]
fn a_released_relay_is_shown_as_its_upstream_knows_it() {
    let lab = lab();
    let top = host_with_sample(&lab, "top");
    let mut relay = released_host(&lab, "relay");
    let leaf = lab.host("leaf");
    let _top = top.serve(&top.feeding(&[&relay]));
    let options = top.upstream() + &relay.feeding(&[&leaf]);
    let relay_daemon = relay.serve(&options);
    let _leaf = leaf.serve(&relay.upstream());
    leaf.catch_up_with(&top);
    let overview = wait_for_tree(&top, &["top healthy", " relay following"]);
    assert_eq!(overview["healthy"], true);
    assert_eq!(overview["hosts"][1]["version"], Value::Null);

    make_differ(&leaf);
    wait_for_tree(&top, &["top healthy", " relay unhealthy replica-reports"]);
    // The package is upgraded, and the released daemon still runs.
    relay.binary = top.binary.clone();
    let hosts = &overview_of(&relay)["hosts"];
    assert_eq!([&hosts[1]["name"], &hosts[1]["state"]], ["leaf", "unhealthy"]);

    drop(relay_daemon);
    let _relay = relay.serve(&options);
    wait_for_tree(&top, &["top healthy", " relay healthy", "  leaf unhealthy records-differ"]);
}

#[test]
fn a_stock_replica_is_shown_and_its_principal_stays_off_the_page() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica", "db2"], ["", IPROP]);
        let port = free_port();
        primary.kreplica("lockout share locks").ok();
        let _daemon =
            primary.serve(&format!("{} --metrics 127.0.0.1:{port}", primary.feeding_iprop()));
        let kpropd = replica.start_kpropd(Mit, &primary, "");
        converge(&primary, &replica);
        let name = "kiprop/localhost@EXAMPLE.COM";
        let overview = wait_for_tree(&primary, &["primary healthy", &format!(" {name} following")]);
        assert_eq!(overview["hosts"][1]["link"], "iprop");
        assert_eq!(overview["hosts"][1]["warnings"][0]["code"], "replica-counts-alone");

        drop(kpropd);
        primary.kreplica("delete krbtgt/EXAMPLE.COM").ok();
        let silent = format!(" {name} silent replica-disconnected");
        wait_for_tree(&primary, &["primary unhealthy principal-missing", &silent]);
        assert_has(&primary.kreplica("status --all").exits(1).out, "krbtgt/EXAMPLE.COM");
        let page = get(port, "/");
        for words in [" 200 ", "<h2>localhost</h2>", "principal-missing", "replica-disconnected"] {
            assert_has(&page, words);
        }
        for words in ["kiprop", "krbtgt", "EXAMPLE.COM"] {
            assert!(!page.contains(words), "{page}");
        }
    });
}

#[test]
fn every_member_shows_the_others_and_their_replicas() {
    let lab = lab();
    let mut cluster = cluster::members(&lab, "--allow outside");
    cluster.init();
    let outside = lab.host("outside");
    let _outside = outside.serve(&cluster.hosts[2].upstream());
    let below = "  outside healthy";
    wait_for_tree(&cluster.hosts[0], &["a healthy", " b healthy", " c healthy", below]);
    let overview =
        wait_for_tree(&cluster.hosts[1], &["b healthy", " a healthy", " c healthy", below]);
    let hosts = overview["hosts"].as_array().unwrap();
    assert_eq!(hosts.iter().filter(|host| host["role"] == "primary").count(), 1);
    assert_eq!(hosts[1]["link"], "cluster");

    cluster.kill(2);
    let lost = " c silent member-unreachable member-unreachable";
    wait_for_tree(&cluster.hosts[0], &["a healthy", " b healthy", lost, "  outside silent"]);
}

#[test]
fn the_page_has_a_meaning_only_for_codes_that_the_manual_has() {
    let manual = include_str!("../../docs/troubleshooting.md");
    let source = include_str!("../../kpropd/src/monitoring/page/meanings.rs");
    let codes = source.lines().filter_map(|line| line.trim().strip_prefix('"')?.split('"').next());
    let checked = codes.inspect(|code| assert_has(manual, &format!("### `{code}`\n"))).count();
    assert!(checked > 50, "only {checked} codes were found");
}
