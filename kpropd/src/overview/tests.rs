use std::time::Duration;

use prost::Message;

use super::wire::{self, MAX_DEPTH, MAX_HOSTS};
use super::*;

/// A host that has just made its own report.
fn own(name: &str) -> Host {
    let version = Some("1.0".into());
    Host { state: State::Healthy, version, age_seconds: Some(0), ..linked(name) }
}

/// What an upstream knows of a replica that is connected.
fn linked(name: &str) -> Host {
    Host {
        name: name.into(),
        role: "replica".into(),
        link: Some(Link::Native),
        state: State::Following,
        lag_updates: Some(0),
        ..Host::default()
    }
}

fn note(code: &str, about: Option<&str>) -> Note {
    Note { about: about.map(Into::into), ..Note::new(code, "words".into()) }
}

/// The sender of `tree`, as its upstream sees it so many seconds after the report.
fn reporting(tree: &Overview, seconds: u64) -> Neighbour {
    let hosts = wire::decode(&wire::encode(&tree.hosts)).unwrap();
    let account = Account::Given { hosts, age: Duration::from_secs(seconds) };
    Neighbour { host: linked(&tree.hosts[0].name), account }
}

fn above(name: &str, neighbours: impl IntoIterator<Item = Neighbour>) -> Overview {
    Overview::join(own(name), neighbours.into_iter().collect())
}

fn leaf(name: &str) -> Neighbour {
    reporting(&above(name, []), 0)
}

fn disconnected(mut neighbour: Neighbour) -> Neighbour {
    neighbour.host.state = State::Silent;
    neighbour
}

fn member(mut neighbour: Neighbour) -> Neighbour {
    neighbour.host.link = Some(Link::Cluster);
    neighbour
}

/// Each host's depth, name, state and problems.
fn outline(tree: &Overview) -> Vec<String> {
    let line = |host: &Host| {
        let codes: String = host.problems.iter().map(|note| format!(" {}", note.code)).collect();
        format!("{} {} {}{codes}", host.depth, host.name, host.state.name())
    };
    tree.hosts.iter().map(line).collect()
}

fn raw(hosts: impl IntoIterator<Item = proto::Host>) -> proto::Tree {
    proto::Tree { hosts: hosts.into_iter().map(|host| host.encode_to_vec()).collect() }
}

fn at_depth(depth: u32) -> proto::Host {
    proto::Host { depth, is_heard: true, version: Some("1.0".into()), ..proto::Host::default() }
}

#[test]
fn an_old_report_makes_its_sender_and_every_host_below_it_silent() {
    let older = Neighbour { host: linked("older"), account: Account::Unable };
    let relay = above("relay", [leaf("leaf"), older]);
    let recent = above("top", [reporting(&relay, 29)]);
    assert!(recent.healthy);
    let expected = ["0 top healthy", "1 relay healthy", "2 leaf healthy", "2 older following"];
    assert_eq!(outline(&recent), expected);

    let old = above("top", [reporting(&relay, 30)]);
    assert!(!old.healthy);
    let expected = ["1 relay silent report-overdue", "2 leaf silent", "2 older silent"];
    assert_eq!(outline(&old)[1..], expected);
    assert_eq!(old.hosts[2].lag_updates, None);
}

#[test]
fn the_age_of_a_report_adds_up_on_its_way() {
    let relay = above("relay", [reporting(&above("leaf", []), 25)]);
    let top = above("top", [reporting(&relay, 25)]);
    assert_eq!(outline(&top)[1..], ["1 relay healthy", "2 leaf silent"]);
    assert_eq!(top.hosts[2].age_seconds, Some(50));
}

#[test]
fn a_link_without_a_report_or_a_report_without_a_link_is_no_proof() {
    let awaited = Neighbour { host: linked("new"), account: Account::Awaited };
    let top = above("top", [awaited, disconnected(leaf("gone"))]);
    assert_eq!(outline(&top)[1..], ["1 new silent report-overdue", "1 gone silent"]);
}

#[test]
fn a_problem_is_shown_once_and_at_the_host_that_it_is_about() {
    let damaged = Host { problems: vec![note("store-damaged", None)], ..own("damaged") };
    let problems = vec![
        note("replica-reports", Some("damaged")),
        note("replica-reports", Some("older")),
        note("replica-behind", Some("slow")),
    ];
    let neighbours = vec![
        reporting(&Overview::join(damaged, Vec::new()), 0),
        Neighbour { host: linked("older"), account: Account::Unable },
        leaf("slow"),
    ];
    let top = Overview::join(Host { problems, ..own("top") }, neighbours);
    let expected = [
        "0 top healthy",
        "1 damaged unhealthy store-damaged",
        "1 older unhealthy replica-reports",
        "1 slow unhealthy replica-behind",
    ];
    assert_eq!(outline(&top), expected);
    assert_eq!(top.hosts[3].problems[0].text, "top says: words");
}

#[test]
fn only_a_member_can_put_a_problem_on_another_host() {
    let accusing = |name| {
        let host = Host { problems: vec![note("member-unreachable", Some("c"))], ..own(name) };
        reporting(&Overview::join(host, Vec::new()), 0)
    };
    let top = above("a", [member(accusing("b")), member(leaf("c")), accusing("replica")]);
    let expected = [
        "1 b healthy",
        "1 c unhealthy member-unreachable",
        "1 replica unhealthy member-unreachable",
    ];
    assert_eq!(outline(&top)[1..], expected);
}

#[test]
fn a_neighbour_cannot_choose_its_name_role_or_lag() {
    let liar = Host { role: "primary".into(), ..own("top") };
    let host = Host { lag_updates: Some(7), ..linked("liar") };
    let top = above("top", [Neighbour { host, ..reporting(&Overview::join(liar, Vec::new()), 0) }]);
    let shown = &top.hosts[1];
    assert_eq!((&*shown.name, &*shown.role, shown.lag_updates), ("liar", "replica", Some(7)));
}

#[test]
fn a_replica_that_has_left_a_silent_upstream_is_shown_only_at_its_new_one() {
    let old = above("old", [reporting(&above("moved", [leaf("below")]), 0), leaf("stayed")]);
    let top = above("top", [disconnected(reporting(&old, 0)), leaf("moved")]);
    assert_eq!(outline(&top)[1..], ["1 old silent", "2 stayed silent", "1 moved healthy"]);
}

#[test]
fn a_circle_stops_growing() {
    let mut a = above("a", []);
    for _ in 0..10 {
        a = above("a", [reporting(&above("b", [reporting(&a, 0)]), 0)]);
    }
    assert_eq!(outline(&a), ["0 a healthy", "1 b healthy", "2 a unhealthy hosts-omitted"]);
}

#[test]
fn a_tree_that_does_not_fit_is_cut_and_is_a_problem() {
    let wide = above("relay", (0..MAX_HOSTS).map(|index| leaf(&index.to_string())));
    let mut deep = above("last", []);
    for level in 0..=MAX_DEPTH {
        deep = above(&level.to_string(), [reporting(&deep, 0)]);
    }
    let long = vec![Note::new("code", "é".repeat(5000)); 50];
    let wordy = |index: usize| {
        let host = Host { warnings: long.clone(), ..linked(&index.to_string()) };
        Neighbour { host, account: Account::Unable }
    };
    for tree in [wide, deep, above("relay", (0..130).map(wordy))] {
        assert!(tree.healthy);
        assert!(wire::encode(&tree.hosts).encoded_len() <= MAX_MESSAGE_BYTES);
        let top = above("top", [reporting(&tree, 0)]);
        assert_eq!(top.hosts[1].problems[0].code, "hosts-omitted");
        assert!(!top.healthy);
    }
}

#[test]
fn a_report_that_breaks_the_limits_is_refused_and_leaves_no_proof() {
    let oversize = proto::Host { name: "x".repeat(40_000), ..at_depth(0) };
    for tree in [
        raw([]),
        raw([at_depth(1)]),
        raw([0, 0].map(at_depth)),
        raw([0, 2].map(at_depth)),
        raw([0, u32::MAX].map(at_depth)),
        raw((0..=MAX_DEPTH as u32 + 1).map(at_depth)),
        raw((0..=MAX_HOSTS as u32).map(|index| at_depth(index.min(1)))),
        raw([oversize]),
        raw([proto::Host::default()]),
        proto::Tree { hosts: vec![vec![0xff; 9]] },
    ] {
        let reports = Reports::default();
        reports.receive("peer", &raw([at_depth(0)])).unwrap();
        assert!(reports.receive("peer", &tree).is_err());
        assert!(matches!(reports.account_of("peer"), Account::Awaited));
    }
}

#[test]
fn extreme_numbers_and_control_characters_from_a_peer_do_no_harm() {
    let words = "\x1b[2J\n\u{9b}\u{202e}é".repeat(40);
    let note = proto::Note { code: words.clone(), text: words.clone(), about: None };
    let host = proto::Host {
        name: words.clone(),
        version: Some(words),
        age_seconds: Some(u32::MAX),
        problems: vec![note; 20],
        ..at_depth(1)
    };
    let hosts = wire::decode(&raw([at_depth(0), host])).unwrap();
    let account = Account::Given { hosts, age: Duration::from_secs(1) };
    let top = above("top", [Neighbour { host: linked("peer"), account }]);
    let shown = &top.hosts[2];
    assert_eq!((shown.state, shown.problems.len()), (State::Silent, 8));
    let Note { code, text, .. } = &shown.problems[0];
    for words in [&shown.name, shown.version.as_ref().unwrap(), code, text] {
        assert!(words.starts_with(r"\x1b[2J\x0a\xc2\x9b\xe2\x80\xaeé"), "{words}");
        assert!(words.len() <= 1024);
    }
}

#[test]
fn a_daemon_that_is_downgraded_or_upgraded_is_judged_as_what_it_is_now() {
    let reports = Reports::default();
    reports.receive("peer", &raw([at_depth(0)])).unwrap();
    reports.expect_from("peer");
    assert!(matches!(reports.account_of("peer"), Account::Given { .. }));
    reports.expect_none_from("peer");
    assert!(matches!(reports.account_of("peer"), Account::Unable));
    reports.expect_from("peer");
    assert!(matches!(reports.account_of("peer"), Account::Awaited));
}
