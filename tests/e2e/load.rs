use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use kreplica_dump::{Counters, Timestamp};
use kreplica_testbed::*;

use crate::*;

#[test]
fn every_plain_dump_comes_back_byte_for_byte() {
    let lab = lab();
    let reused = lab.host("reused");
    for (index, file) in PLAIN_SAMPLES.iter().enumerate() {
        let path = fixture(&format!("mit-{file}.dump"));
        let format = file.split('/').nth(1).unwrap();
        for host in [&lab.host(&format!("fresh{index}")), &reused] {
            host.load(&path);
            assert!(host.kreplica("dump --format").arg(format).ok().bytes == read(&path), "{file}");
        }
    }
}

#[test]
fn unsorted_input_and_exact_repeats_give_the_same_database() {
    let lab = lab();
    let host = lab.host("kdc");
    let dump = read(large_dump(&lab, 3000));
    let mut lines: Vec<_> = dump.split_inclusive(|&byte| byte == b'\n').collect();
    lines.push(lines[7]);
    for seed in 0..2 {
        fastrand::Rng::with_seed(seed).shuffle(&mut lines[1..]);
        host.kreplica("load -").input(lines.concat()).ok();
        assert!(host.dump() == dump);
    }
    assert!(host.log().is_empty());
}

#[test]
fn update_keeps_what_the_file_lacks_and_a_full_load_does_not() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let without_bob =
        edit_dump(&read(sample()), |principal| principal.name.as_bytes() != b"bob@EXAMPLE.COM");
    host.kreplica("load --update -").input(&without_bob).ok();
    assert!(host.dump() == read(sample()));
    assert_has(
        &host.kreplica("load -").input(&without_bob).ok().out,
        "0 added, 0 changed, 1 removed",
    );
    assert!(host.dump() == without_bob);
}

#[test]
fn only_a_plain_load_takes_the_files_local_state() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let from_file = host.principal("alice");
    host.edit("alice", |alice| {
        alice.counters =
            Counters { last_success: Timestamp(1), last_failed: Timestamp(2), fail_auth_count: 9 };
        alice.set_tl(-7, *b"ours");
    });
    let own = host.principal("alice");
    for (option, file) in
        [("--keep-local", "v7"), ("", "ipropx"), ("", "iprop"), ("--update", "ipropx")]
    {
        host.kreplica("load").words(option).arg(fixture(&format!("mit-1.20/{file}.dump"))).ok();
        assert_eq!(host.principal("alice"), own, "{option} {file}");
    }
    host.load(sample());
    assert_eq!(host.principal("alice"), from_file);
}

#[test]
fn a_failed_load_leaves_the_old_database() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let dump = read(large_dump(&lab, 5000));
    let changed = edit_dump(&dump, |principal| {
        principal.counters.fail_auth_count = 77;
        true
    });
    host.kreplica("load -").input(&changed[..changed.len() - 1000]).refused("standard input:");
    assert!(host.dump() == read(sample()));

    let fresh = lab.host("fresh");
    fresh.kreplica("load -").input(&dump[..5000]).refused("cut");
    fresh.kreplica("dump").refused("there is no kreplica store");
}

#[test]
fn a_killed_load_is_never_seen_and_blocks_no_later_one() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let dump = read(large_dump(&lab, 30_000));
    let _daemon = host.serve("");
    let mut load = host.kreplica("load -").start(&host.path("load.log"));
    load.child.stdin.as_mut().unwrap().write_all(&dump).unwrap();
    assert!(host.dump() == read(sample()), "a reader waits for nothing, and sees nothing yet");
    drop(load);
    assert!(host.dump() == read(sample()));
    host.kreplica("load -").input(&dump).ok();
    assert!(host.dump() == dump);
}

#[test]
fn names_are_limited_to_1900_bytes() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let with_name_of = |length: usize| {
        edit_dump(&host.kreplica("dump - bob@.*").ok().bytes, |bob| {
            bob.name = format!("{}@A", "x".repeat(length - 2)).parse().unwrap();
            true
        })
    };
    host.kreplica("load --update -").input(with_name_of(1900)).ok();
    host.kreplica("load --update -")
        .input(with_name_of(1901))
        .refused("standard input:2: the name xxx");
}

#[test]
fn a_dump_is_private_marked_ok_and_can_be_narrowed_by_patterns() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let stock = lab.host("stock");
    stock.configure(&stock, "db2", "", "");
    stock.mit("kdb5_util load").arg(sample()).ok();
    let patterns =
        r"kadmin/(admin|history)@.* alice [[:upper:]].* ren.@.* 田中@.* back[]\]+slash@.*";
    host.kreplica("dump out").words(patterns).ok();
    stock.stash();
    stock.mit("kdb5_util dump out").words(patterns).ok();
    assert_eq!(read(host.path("out")).split(|&byte| byte == b'\n').count(), 9);
    for file in ["out", "out.dump_ok"] {
        assert!(read(host.path(file)) == read(stock.path(file)), "{file}");
    }
    for file in ["out", "out.dump_ok", "principal.kreplica", "principal.kreplica-counters"] {
        assert_eq!(
            host.path(file).metadata().unwrap().permissions().mode() & 0o777,
            0o600,
            "{file}"
        );
    }
    host.kreplica("dump principal.kreplica").refused("a file of a store");
    host.kreplica("dump out (").refused("not a valid pattern");
}

#[test]
fn delete_removes_all_the_names_or_none() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    host.kreplica("delete alice nobody").refused("there is no principal nobody@EXAMPLE.COM");
    host.kreplica("delete alice K/M").refused("master key principal");
    assert!(host.dump() == read(sample()));
    host.kreplica("delete alice bob@EXAMPLE.COM").ok();
    assert_eq!((host.principal("alice"), host.principal("bob")), (None, None));
}

#[test]
fn a_flipped_bit_in_the_store_is_an_error_not_a_wrong_key() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let key = host.principal("bob").unwrap().keys[0].contents.to_vec();
    let mut file = read(host.path("principal.kreplica"));
    let place = file.windows(key.len()).position(|window| window == key).unwrap();
    file[place + 9] ^= 1;
    std::fs::write(host.path("principal.kreplica"), file).unwrap();
    host.kreplica("dump").refused("the store is damaged");
}

#[test]
fn a_store_file_that_was_cut_short_is_an_error_not_a_crash() {
    let lab = lab();
    lab.kreplica("load -d bare").arg(large_dump(&lab, 2000)).ok();
    let whole = read(lab.path("bare.kreplica"));
    for length in [12_288, whole.len() / 2] {
        std::fs::write(lab.path("bare.kreplica"), &whole[..length]).unwrap();
        lab.kreplica("dump -d bare").refused("the store is damaged");
    }
}
