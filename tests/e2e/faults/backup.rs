//! A daemon that is killed in mid-upload, and a backup whose disk fills up or loses power.

use std::collections::BTreeSet;

use fastrand::Rng;
use kreplica_store::Store;
use kreplica_testbed::*;

use super::disk::Disk;
use crate::backup::{assert_restores, change, restored};
use crate::{host_with_sample, lab, large_dump, wait_for_problem};

/// A host, and every state that it has been in.
struct Watched {
    host: Host,
    spare: Host,
    states: BTreeSet<Vec<u8>>,
    changes: i32,
}

impl Watched {
    fn new(lab: &Lab, host: Host) -> Self {
        Self { states: [host.replicated()].into(), host, spare: lab.host("spare"), changes: 0 }
    }

    /// A commit, or one time in three a break in the log, which forces a snapshot.
    fn work(&mut self, rng: &mut Rng) {
        self.changes += 1;
        change(&self.host, self.changes);
        self.states.insert(self.host.replicated());
        if rng.u8(..3) == 0 {
            Store::open(&self.host.database).unwrap().reset_log().unwrap();
            self.states.insert(self.host.replicated());
        }
    }

    /// The backup is sound, and gives a state that the host was in, no older than `shipped`.
    #[track_caller]
    fn check(&self, vault: &Vault, shipped: u64) {
        let data = restored(vault, &self.spare, "");
        assert!(self.states.contains(&data), "the host was never in the restored state");
        let reader = kreplica_dump::Reader::new(&data[..], "restored").unwrap();
        assert!(u64::from(reader.header().position.serial.0) >= shipped);
        vault.check(&self.spare).ok();
    }

    fn shipped(&self) -> u64 {
        self.host.status()["backup"]["serial"].as_u64().unwrap()
    }
}

/// A number of rounds that grows with the suite's number of faults, and the suite's seed.
fn rounds() -> (u64, Rng) {
    let setting = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    (6 + setting("KREPLICA_FAULTS", 40) / 100, Rng::with_seed(setting("KREPLICA_SEED", 1)))
}

#[test]
fn a_daemon_killed_in_mid_upload_to_a_bucket_leaves_a_backup_that_restores() {
    let (rounds, mut rng) = rounds();
    let lab = lab();
    let server = S3Server::start(&lab, free_port());
    server.make_bucket();
    let proxy = Proxy::to(server.port, Flow::Open);
    let vault = Vault::in_bucket(&lab, "realm", proxy.port);
    let mut watched = Watched::new(&lab, host_with_sample(&lab, "primary"));
    for _ in 0..rounds {
        let daemon = vault.serve(&watched.host, "");
        watched.host.wait_for_backup();
        let shipped = watched.shipped();
        let faults = proxy.faults();
        proxy.set(Flow::StallAfter(rng.usize(..1000)));
        watched.work(&mut rng);
        wait_for("an upload to stall", || proxy.faults() > faults);
        drop(daemon);
        // The stalled request is lost, or arrives after the daemon has gone.
        if rng.bool() {
            proxy.set(Flow::CutAfter(0));
        }
        proxy.set(Flow::Open);
        watched.check(&vault, shipped);
    }
    let _daemon = vault.serve(&watched.host, "");
    watched.host.wait_for_backup();
    assert_restores(&vault, &watched.spare, &watched.host);
}

#[test]
fn a_backup_folder_survives_a_kill_in_mid_write_a_loss_of_power_and_a_full_disk() {
    isolated(|| {
        let (rounds, mut rng) = rounds();
        let lab = lab();
        let disk = Disk::new(&lab.path("disk"));
        let vault = Vault::new(&lab, "vault").at(disk.folder.join("vault"));
        let host = lab.host("primary");
        host.load(large_dump(&lab, 300));
        let mut watched = Watched::new(&lab, host);
        let is_unfinished = || {
            let files = vault.histories()[0].parent().unwrap().read_dir().unwrap();
            files.flatten().any(|file| file.file_name().to_string_lossy().starts_with('.'))
        };
        for round in 0..rounds {
            let daemon = vault.serve(&watched.host, "");
            watched.work(&mut rng);
            watched.host.wait_for_backup();
            let shipped = watched.shipped();
            drop(daemon);
            if round % 2 == 0 {
                assert!(disk.lose_power());
            } else {
                // It dies with an object written, and not yet in its place.
                watched.work(&mut rng);
                let host = &watched.host;
                let mut victim = host
                    .program("strace")
                    .words("-f -o trace --trace=renameat2 --inject=renameat2:signal=KILL")
                    .arg(&host.binary)
                    .words("serve -d principal")
                    .words(&vault.options())
                    .start(&host.path("victim.log"));
                victim.wait();
                assert!(is_unfinished(), "{}", victim.log());
            }
            watched.check(&vault, shipped);
        }

        let daemon = vault.serve(&watched.host, "");
        watched.host.wait_for_backup();
        wait_for("the unfinished file to go", || !is_unfinished());
        // The daemon frees a little room whenever it replaces its mark of the end.
        wait_for("the disk to be full", || {
            disk.fill();
            watched.work(&mut rng);
            watched.host.status()["backup"]["failing"] == true
        });
        wait_for_problem(&watched.host, "No space left");
        watched.check(&vault, 0);
        disk.free_space();
        watched.host.wait_for_backup();
        drop(daemon);
        assert_restores(&vault, &watched.spare, &watched.host);
    });
}
