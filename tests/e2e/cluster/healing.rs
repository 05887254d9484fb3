//! Members that come back, and find their way in with no operator.

use super::*;
use crate::history::history;

#[test]
fn a_deposed_primary_undoes_what_was_not_confirmed_and_rejoins_with_no_resync() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    let _kdc = cluster.hosts[0].start_kdc("");
    lock_out(&cluster.hosts[0], "alice");
    write_unconfirmed(&mut cluster, 0, "delprinc alice");
    cluster.start(1);
    cluster.start(2);
    cluster.settle();
    add(&cluster.hosts[2], "after").ok();

    cluster.start(0);
    assert_equal(&cluster);
    let deposed = &cluster.hosts[0];
    assert_eq!(full_resyncs(&cluster), [0, 1, 1]);
    assert!(deposed.principal("after").is_some());
    assert_eq!(deposed.kinit("alice", "pw"), Login::Locked);
    assert_eq!(history(deposed, "alice").last().unwrap()["act"], "rewind");
    let names = deposed.folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let saved =
        names.filter(|path| path.to_string_lossy().ends_with(".deleted")).collect::<Vec<_>>();
    assert_has(saved[0].to_str().unwrap(), "-unconfirmed-");
    assert_eq!(read(&saved[0]), b"alice@EXAMPLE.COM\n");
    crate::health::wait_for_health(deposed);
    kreplica_store::Store::open(&deposed.database).unwrap().check().unwrap();
}

#[test]
fn with_no_history_a_deposed_primary_rejoins_by_a_resync() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    cluster.hosts[0].kreplica("history --keep 0").ok();
    write_unconfirmed(&mut cluster, 0, "addprinc -nokey lost");
    cluster.start(1);
    cluster.start(2);
    cluster.settle();
    cluster.start(0);
    assert_equal(&cluster);
    assert_eq!(cluster.hosts[0].principal("lost"), None);
    assert_eq!(full_resyncs(&cluster), [1, 1, 1]);
}

#[test]
fn a_wiped_member_is_not_in_sync_until_it_has_caught_up() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    cluster.kill(2);
    add(&cluster.hosts[0], "confirmed").ok();
    assert_eq!(cluster.settle(), 0);
    cluster.kill(0);
    cluster.kill(1);
    kreplica_store::Store::destroy(&cluster.hosts[1].database).unwrap();
    cluster.start(1);
    cluster.start(2);
    // The one has the name of an in-sync member, and the other has data. Neither may take over.
    for index in [1, 2] {
        wait_for("the key to lapse", || cluster.status(index)["obstacle"]["code"] == "no-primary");
    }
    assert_has(&add(&cluster.hosts[2], "refused").exits(1).err, "can take over: a");
    assert_eq!(cluster.status(1)["epoch"], 1);

    cluster.start(0);
    assert_equal(&cluster);
    assert!(cluster.hosts[1].principal("confirmed").is_some());
}

#[test]
fn a_member_whose_disk_was_rolled_back_yields_to_one_that_is_ahead() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    let file = cluster.hosts[0].path("principal.kreplica");
    std::fs::copy(&file, lab.path("copy")).unwrap();
    add(&cluster.hosts[0], "confirmed").ok();
    cluster.kill(0);
    std::fs::rename(lab.path("copy"), file).unwrap();
    // It still has the primary key, and so is the first to be able to take over.
    cluster.start(0);
    assert_ne!(cluster.settle(), 0);
    assert_equal(&cluster);
    assert!(cluster.hosts[0].principal("confirmed").is_some());
}

#[test]
fn a_damaged_primary_makes_way_and_has_its_store_replaced() {
    let lab = lab();
    let mut cluster = members(&lab, "--lease 2s --verify-every 1s");
    cluster.init();
    let file = cluster.hosts[0].path("principal.kreplica");
    flip_bit_in(&file, b"alice@EXAMPLE.COM");
    wait_for("a new store", || cluster.hosts[0].status()["full_resyncs"] == 1);
    assert_ne!(cluster.settle(), 0);
    add(&cluster.hosts[0], "after").ok();
    assert_equal(&cluster);
}

#[test]
fn changes_from_before_a_host_joined_are_saved_as_a_problem() {
    let lab = lab();
    let mut cluster = members(&lab, "--lease 2s");
    let [first, second] = [0, 1].map(|index| &cluster.hosts[index]);
    std::fs::copy(first.path("principal.kreplica"), second.path("principal.kreplica")).unwrap();
    add(second, "only-here").ok();
    cluster.start(0);
    cluster.start(1);
    wait_for("the other member", || cluster.status(0)["members"][1]["reachable"] == true);
    cluster.hosts[0].kreplica("cluster init").refused("run this on the host that was the primary");
    assert_has(
        &cluster.hosts[0].kreplica("cluster force-primary").ok().err,
        "is undone, and saved",
    );
    assert_equal(&cluster);
    crate::health::wait_for_code(&cluster.hosts[1], "problem", "changes-saved");
}

#[test]
fn a_member_whose_disk_is_full_holds_no_write_up_for_long() {
    isolated(|| {
        let lab = lab();
        let mut cluster = members(&lab, "--lease 2s");
        let folder = cluster.hosts[2].path("small");
        std::fs::create_dir(&folder).unwrap();
        Run::new("mount").words("-t tmpfs -o size=8m tmpfs").arg(&folder).ok();
        cluster.hosts[2].database = folder.join("principal");
        cluster.init();
        let fill = || std::fs::write(folder.join("filler"), vec![1; 8 << 20]).unwrap_err();
        let load = |cluster: &Cluster, count| {
            write_synthetic_dump(&lab.path("more"), count, &fixture("mit-1.20/v7.dump"));
            let only_new =
                edit_dump(&read(lab.path("more")), |it| it.name.as_bytes().starts_with(b"u0"));
            cluster.hosts[1].kreplica("load --update -").input(only_new).ok();
        };
        fill();
        load(&cluster, 500);
        assert_eq!(cluster.settle_among(&[0, 1]), 0);
        std::fs::remove_file(folder.join("filler")).unwrap();
        assert_equal(&cluster);

        // As the primary, it makes way, and the write goes to its successor.
        cluster.hosts[0].kreplica("cluster switch c").ok();
        cluster.settle();
        fill();
        load(&cluster, 1500);
        cluster.settle_among(&[0, 1]);
        (0..3).for_each(|index| cluster.kill(index));
        Run::new("umount").arg(&folder).ok();
    });
}
