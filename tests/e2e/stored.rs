//! What a release stored must open, whole, in every later one.

use kreplica_testbed::*;

use crate::*;

#[test]
fn a_store_of_format_1_opens_with_all_that_it_held() {
    let lab = lab();
    let primary = lab.host("primary");
    let replica = lab.host("replica");
    Run::new("cp").arg("-r").arg(fixture("store-1/.")).arg(&primary.folder).ok();
    assert!(primary.dump() == read(fixture("store-1/v7.dump")));
    assert_eq!(primary.principal("erin").unwrap().counters.fail_auth_count, 2);
    assert_eq!(
        primary.log().iter().map(|entry| entry["name"].as_str().unwrap()).collect::<Vec<_>>(),
        ["two", "erin@EXAMPLE.COM", "dave@EXAMPLE.COM"]
    );
    let status = primary.status();
    assert_eq!(
        [&status["role"], &status["lockout_mode"], &status["replicas"][0]["name"]],
        ["primary", "locks", "replica"]
    );

    let _daemons =
        [primary.serve(&primary.feeding(&[&replica])), replica.serve(&primary.upstream())];
    primary.kreplica("delete alice").ok();
    replica.catch_up_with(&primary);
    wait_for("the shared lock", || replica.kreplica("lockout list").ok().out.contains("erin"));
}
