//! Opening a store: no commit is lost, whoever else opens it, dies, or replaces its files.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::Stdio;

use kreplica_testbed::*;
use nix::fcntl::{FcntlArg, fcntl};

use crate::*;

const AS_NOBODY: &str = "setpriv --reuid=nobody --regid=nogroup --clear-groups";

/// The number of the last commit, as a lock file has it.
fn commit_in(lock_file: &File) -> u64 {
    let mut bytes = [0; 8];
    lock_file.read_exact_at(&mut bytes, 8).unwrap();
    u64::from_ne_bytes(bytes)
}

fn open_rw(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

/// Takes the lock by which LMDB knows that a lock file is being filled in, or is in use.
fn lock_first_byte(file: &File, kind: i32) {
    let lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start: 0, l_len: 1, l_pid: 0 };
    // A child that another test has just forked holds this test's earlier lock until it runs its program.
    fcntl(file, FcntlArg::F_OFD_SETLKW(&lock)).unwrap();
}

/// One of the store's two LMDB files, with a way to commit to it and to see what it holds.
#[derive(Clone, Copy)]
enum Lmdb {
    Records,
    LockoutEvents,
}

impl Lmdb {
    fn path(self, host: &Host, suffix: &str) -> PathBuf {
        match self {
            Self::Records => host.path(&format!("principal.kreplica{suffix}")),
            Self::LockoutEvents => host.path(&format!("principal.kreplica-lockout{suffix}")),
        }
    }

    fn write(self, host: &Host, index: u32) -> Run {
        match self {
            Self::Records => host.mit(&format!("kadmin.local -p a addpol added{index}")),
            Self::LockoutEvents => {
                host.kreplica("lockout unlock").arg(synthetic_principal(index).name.to_string())
            }
        }
    }

    /// Checks that exactly the writes up to `count` are there, in a file that is sound.
    #[track_caller]
    fn assert_holds(self, host: &Host, count: u32) {
        let store = kreplica_store::Store::open(&host.database).unwrap();
        store.snapshot().unwrap().check().unwrap();
        let found = match self {
            Self::Records => host.kadmin("listpols").matches("added").count(),
            Self::LockoutEvents => {
                store.changed_events(&mut Default::default(), 100).unwrap().len()
            }
        };
        assert_eq!(found, count as usize);
    }
}

fn idle_host(lab: &Lab) -> Host {
    let host = lab.host("kdc");
    host.load(large_dump(lab, 40));
    host.join(&host, "kreplica", "", "");
    host.stash();
    host.kreplica("lockout share locks").ok();
    host
}

#[test]
fn an_opener_that_dies_or_fails_with_the_lock_file_half_filled_costs_the_next_nothing() {
    for file in [Lmdb::Records, Lmdb::LockoutEvents] {
        let lab = lab();
        let host = idle_host(&lab);
        file.write(&host, 0).ok();
        // LMDB maps the file between zeroing the lock file's number and setting it. Each opening
        // maps it twice, and each commit changes which header a zero would choose.
        let mut written = 1;
        for (nth, fate) in [(1, "KILL"), (2, "KILL"), (2, "KILL"), (1, "CONT"), (2, "CONT")] {
            let first = file.write(&host, 39);
            let mut first = host
                .program("strace")
                .words("-e trace=mmap -P")
                .arg(file.path(&host, ""))
                .arg(format!("--inject=mmap:error=EIO:signal=STOP:when={nth}+"))
                .arg(first.command.get_program())
                .args(first.command.get_args())
                .start(&host.path("first.log"));
            let lock_file = open_rw(&file.path(&host, "-lock"));
            first.wait_for_log("stopped by SIGSTOP");
            assert_eq!(commit_in(&lock_file), 0, "the first opener is not in the window");
            let mut second = file.write(&host, written).start(&host.path("second.log"));
            wait_for("the second opener to wait", || second.waits_for_a_lock());
            wait_for("the first opener to end", || {
                first.signal_group(fate);
                !first.is_running()
            });
            assert!(!first.wait().success());
            assert!(second.wait().success(), "{}", second.log());
            written += 1;
            file.assert_holds(&host, written);
        }
    }
}

#[test]
fn a_lock_file_that_another_program_left_wrong_is_corrected() {
    for file in [Lmdb::Records, Lmdb::LockoutEvents] {
        let lab = lab();
        let host = idle_host(&lab);
        file.write(&host, 0).ok();
        let mut written = 1;
        for stays in [false, false, true, true] {
            // The test is an opener that knows nothing of kreplica's own locks. It dies while
            // another waits for it, or goes on with the wrong number.
            let lock_file = open_rw(&file.path(&host, "-lock"));
            lock_first_byte(&lock_file, libc::F_WRLCK);
            lock_file.write_all_at(&[0; 8], 8).unwrap();
            let mut second = file.write(&host, written).start(&host.path("second.log"));
            wait_for("the second opener to wait", || second.waits_for_a_lock());
            lock_first_byte(&lock_file, if stays { libc::F_RDLCK } else { libc::F_UNLCK });
            assert!(second.wait().success(), "{}", second.log());
            drop(lock_file);
            written += 1;
            file.assert_holds(&host, written);
        }
    }
}

#[test]
fn a_file_that_is_put_back_under_a_running_kdc_keeps_its_last_commit() {
    for (command, later_commits) in [("mv", 1), ("mv", 2), ("cp", 1), ("cp", 2)] {
        let lab = lab();
        let host = realm_on(&lab, "kdc", "kreplica");
        host.kadmin("addprinc -pw pw last");
        fs::copy(host.path("principal.kreplica"), host.path("backup")).unwrap();
        let _kdc = host.start_kdc("");
        (0..later_commits).for_each(|index| drop(host.kadmin(&format!("addpol later{index}"))));
        host.program(command).words("backup principal.kreplica").ok();

        host.kadmin("addprinc -pw pw new");
        assert_eq!([host.kinit("last", "pw"), host.kinit("new", "pw")], [Login::Ok; 2]);
        assert!(!host.kadmin("listpols").contains("later"));
    }
}

#[test]
fn a_lock_file_that_is_removed_under_a_running_kdc_loses_nothing() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    host.kadmin("addprinc -pw secret root/admin");
    let _services = (host.start_kdc(""), host.start_kadmind());
    fs::remove_file(host.path("principal.kreplica-lock")).unwrap();
    host.kadmin("addprinc -pw pw local");
    host.mit("kadmin -p root/admin -w secret addprinc -pw pw remote").ok();
    assert_eq!([host.kinit("local", "pw"), host.kinit("remote", "pw")], [Login::Ok; 2]);
}

#[test]
fn a_killed_reader_does_not_make_the_file_grow() {
    // In the second case the KDC has the id of the reader, as after a container's restart.
    for container in ["", "unshare --pid --fork --kill-child"] {
        let lab = lab();
        let host = lab.host("kdc");
        host.load(large_dump(&lab, 3000));
        host.join(&host, "kreplica", "", "");
        host.stash();
        let store = kreplica_store::Store::open(&host.database).unwrap();
        let mut reader = host.mit(&format!("env {container} kdb5_util dump"));
        reader.command.stdout(Stdio::piped());
        let mut reader = reader.spawn();
        // The dump is longer than a pipe holds, so the reader is in the middle of its snapshot.
        let mut output = reader.stdout.take().unwrap();
        output.read_exact(&mut [0; 10_000]).unwrap();
        reader.kill().unwrap();
        reader.wait().unwrap();
        output.read_to_end(&mut Vec::new()).unwrap();
        let kdc = host.mit(&format!("env {container} krb5kdc -n"));
        let _kdc = (!container.is_empty())
            .then(|| kdc.start(&host.path("kdc.log")).listening(host.kdc_port));

        let size = || host.path("principal.kreplica").metadata().unwrap().len();
        let before = size();
        for index in 0..300 {
            let mut principal = synthetic_principal(index);
            principal.max_life = 1;
            let mut transaction = store.begin(kreplica_store::Author::Local).unwrap();
            let record = kreplica_dump::Record::Principal(principal);
            transaction.put(&record, kreplica_store::Overwrite::NOTHING).unwrap();
            transaction.commit().unwrap();
        }
        // A reader that is still counted costs about 10 MB.
        assert!(size() - before < 1 << 20, "it grew by {} bytes", size() - before);
    }
}

/// A realm whose files another user can reach, the module among them.
fn reachable_realm(lab: &Lab) -> Host {
    assert!(rustix::process::geteuid().is_root(), "this test changes user, so run it as root");
    let host = realm_on(lab, "kdc", "kreplica");
    fs::set_permissions(lab.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    fs::rename(host.path("kreplica.so"), host.path("link")).unwrap();
    fs::copy(host.path("link"), host.path("kreplica.so")).unwrap();
    fs::remove_file(host.path("link")).unwrap();
    host
}

#[test]
fn files_that_root_makes_belong_to_the_stores_owner() {
    let lab = lab();
    let host = reachable_realm(&lab);
    host.program("chown").words("-R nobody:nogroup .").ok();
    // One side file is root's, as an earlier release would have left it, and the others are new.
    host.program("chown").words("root:root principal.kreplica-lock").ok();
    fs::remove_file(host.path("principal.kreplica-counters")).unwrap();
    let _daemon = host.serve("");
    host.kreplica("lockout share failures").ok();
    host.kreplica("lockout unlock alice").ok();

    let owner = |name: &str| {
        let facts = host.path(&format!("principal.kreplica{name}")).metadata().unwrap();
        (facts.uid(), facts.gid())
    };
    for name in ["-lock", "-counters", "-lockout", "-lockout-lock", "-daemon"] {
        assert_eq!(owner(name), owner(""), "{name}");
    }
    let kdc = host.mit(&format!("{AS_NOBODY} krb5kdc -n"));
    let _kdc = kdc.start(&host.path("kdc.log")).listening(host.kdc_port);
    pass_seconds(1);
    lock_out(&host, "alice");
    assert!(!host.krb5_log().contains("counts alone"), "{}", host.krb5_log());
}

#[test]
fn a_program_that_may_only_read_is_told_that_it_needs_write_access() {
    let lab = lab();
    let host = reachable_realm(&lab);
    host.program("sh").arg("-c").arg("chgrp nogroup *; chmod 640 *").ok();
    let said = host.mit(&format!("{AS_NOBODY} kadmin.local -p a getprinc alice")).exits(1).err;
    assert_has(&said, "needs write access");

    host.program("sh").arg("-c").arg("chmod g+w principal.kreplica*").ok();
    host.mit(&format!("{AS_NOBODY} kadmin.local -p a getprinc alice")).ok();
}

#[test]
fn a_process_id_that_two_namespaces_share_is_refused_with_the_fix() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let container = "unshare --pid --fork --kill-child";
    let kdc = host.mit(&format!("{container} krb5kdc -n"));
    let kdc = kdc.start(&host.path("kdc.log")).listening(host.kdc_port);
    let said = host.mit(&format!("{container} kadmin.local -p a addprinc -pw pw bob")).exits(1).err;
    assert_has(&said, "run the containers in one PID namespace");
    assert_eq!(host.kinit("alice", "pw"), Login::Ok);

    let joined = format!("nsenter --pid=/proc/{}/ns/pid_for_children", kdc.child.id());
    host.mit(&format!("{joined} kadmin.local -p a addprinc -pw pw bob")).ok();
    host.kadmin("addprinc -pw pw cyd");
    assert_eq!([host.kinit("bob", "pw"), host.kinit("cyd", "pw")], [Login::Ok; 2]);
}

#[test]
fn a_load_that_waits_for_its_input_delays_no_writer() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let mut load = host.kreplica("load --update -").start(&host.path("load.log"));
    let mut input = load.child.stdin.take().unwrap();
    // More than a pipe holds, so the load has begun to read.
    input.write_all(&read(large_dump(&lab, 2000))).unwrap();
    let mut writer = host.kreplica("delete alice").start(&host.path("delete.log"));
    assert!(writer.wait().success() && load.is_running());

    drop(input);
    assert!(load.wait().success(), "{}", load.log());
    assert!(host.principal("u00001999").is_some());
}

#[test]
fn the_temporary_database_is_never_the_live_one() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let before = host.dump();
    for command in [
        "kadmin.local -p a -x temporary addprinc -nokey scratch",
        "kadmin.local -p a -x temporary delprinc alice",
        "kdb5_util -x temporary dump",
    ] {
        assert_has(&host.mit(command).exits(1).err, "temporary");
    }
    host.mit("kdb5_util -x temporary create -P other").exits(1);
    host.mit("kdb5_util -x temporary load -update").arg(sample()).exits(1);
    host.mit("kdb5_util -x temporary destroy -f").run();
    assert!(host.dump() == before);
}

#[test]
fn a_program_under_a_small_address_space_follows_a_store_that_outgrows_its_map() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let kdc = host.mit("prlimit --as=134217728 krb5kdc -n");
    let _kdc = kdc.start(&host.path("kdc.log")).listening(host.kdc_port);
    let mut principal = synthetic_principal(1);
    (1000..1180).for_each(|kind| principal.set_tl(kind, vec![0; 40_000]));
    let store = kreplica_store::Store::open(&host.database).unwrap();
    let mut transaction = store.begin(kreplica_store::Author::Local).unwrap();
    for index in 0..3 {
        principal.name = format!("large{index}@{REALM}").parse().unwrap();
        let record = kreplica_dump::Record::Principal(principal.clone());
        transaction.put(&record, kreplica_store::Overwrite::NOTHING).unwrap();
    }
    transaction.commit().unwrap();
    assert!(host.path("principal.kreplica").metadata().unwrap().len() > 36 << 20);
    assert_eq!(host.kinit("alice", "pw"), Login::Ok);
}
