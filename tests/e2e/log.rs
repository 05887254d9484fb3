use kreplica_testbed::*;

use crate::*;

fn summary(host: &Host) -> Vec<String> {
    let line = |entry: &serde_json::Value| {
        format!("{} {} {} {}", entry["serial"], entry["action"], entry["kind"], entry["name"])
    };
    host.log().iter().map(|entry| line(entry).replace('"', "")).collect()
}

#[test]
fn reloading_logs_only_what_differs() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let mut edited = edit_dump(&read(sample()), |principal| {
        principal.max_life += i32::from(principal.name.as_bytes().starts_with(b"carol"));
        !principal.name.as_bytes().starts_with(b"dave")
    });
    edited.truncate(
        edited.len() - b"policy\ttimed\t0\t0\t1\t1\t1\t0\t3\t180\t60\t0\t0\t0\t-\t0\n".len(),
    );
    edited.extend(b"policy\tnew\t0\t0\t1\t1\t1\t0\t3\t180\t60\t0\t0\t0\t-\t0\n");
    host.kreplica("load -").input(edited).ok();
    assert_eq!(
        summary(&host),
        [
            "2 put principal carol@EXAMPLE.COM",
            "3 put policy new",
            "4 delete principal dave@EXAMPLE.COM",
            "5 delete policy timed"
        ]
    );
    for shown in [host.kreplica("log").ok().out, host.kreplica("log --json").ok().out] {
        assert_has(&shown, "carol@EXAMPLE.COM");
        let longest_hex = shown.split(|c: char| !c.is_ascii_hexdigit()).map(str::len).max();
        assert!(longest_hex <= Some(10), "{shown}");
    }
}

#[test]
fn a_change_to_local_state_alone_adds_no_entry() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let before = host.replicated();
    host.edit("alice", |alice| alice.counters.fail_auth_count = 5);
    host.edit("bob", |bob| bob.set_tl(-3, *b"local"));
    assert_eq!(host.principal("bob").unwrap().tl(-3), Some(&b"local"[..]));
    assert!(host.log().is_empty());
    assert!(host.replicated() == before);
}

#[test]
fn iprop_dumps_of_a_store_hold_no_local_state() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    assert!(host.principal("alice").unwrap().tl(-7).is_some());
    for format in ["iprop", "ipropx"] {
        let mut seen = 0;
        edit_dump(&host.kreplica("dump --format").arg(format).ok().bytes, |principal| {
            assert_eq!(principal.counters, Default::default());
            assert!(principal.tl_data.iter().all(|value| value.kind >= 0));
            seen += 1;
            true
        });
        assert_eq!(host.status()["principals"], seen);
    }
}

#[test]
fn the_oldest_entries_go_at_the_limit() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    host.kreplica("log --set-limit 1K").ok();
    (1..=6).for_each(|life| host.edit("bob", |bob| bob.max_life = life));
    assert_eq!(
        summary(&host),
        [5, 6, 7].map(|serial| format!("{serial} put principal bob@EXAMPLE.COM"))
    );
    host.load(large_dump(&lab, 100));
    assert!(host.log().is_empty(), "a load that the log cannot hold starts it again");
    assert!(host.status()["serial"].as_u64() > Some(7));
}
