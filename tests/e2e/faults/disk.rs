//! A small ext4 file system on a loop device, which can fill up and lose power.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use kreplica_testbed::Run;

const BYTES: u64 = 64 << 20;

pub struct Disk {
    image: PathBuf,
    pub folder: PathBuf,
}

impl Disk {
    pub fn new(folder: &Path) -> Self {
        assert!(rustix::process::geteuid().is_root(), "a loop device needs root");
        let disk = Self { image: folder.with_extension("image"), folder: folder.into() };
        File::create(&disk.image).unwrap().set_len(BYTES).unwrap();
        fs::create_dir(folder).unwrap();
        tool("mkfs.ext4 -q -b 4096 -m 0").arg(&disk.image).ok();
        disk.mount();
        disk
    }

    pub fn fill(&self) {
        let path = self.folder.join("ballast");
        let Ok(mut ballast) = File::options().create(true).append(true).open(path) else { return };
        for bytes in [1 << 22, 1 << 16] {
            let grow = || {
                let end = ballast.metadata().unwrap().len();
                rustix::fs::fallocate(&ballast, rustix::fs::FallocateFlags::empty(), end, bytes)
            };
            while grow().is_ok() {}
        }
        while ballast.write_all(&[0; 4096]).is_ok() {}
    }

    /// Removes the ballast, and the damaged files that were set aside.
    pub fn free_space(&self) {
        let mut has_freed = false;
        for path in self.folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.ends_with("ballast") || path.to_string_lossy().contains(".damaged-") {
                has_freed |= fs::remove_file(path).is_ok();
            }
        }
        if has_freed {
            // ext4 gives freed blocks out again only after its next commit.
            File::open(&self.folder).unwrap().sync_all().unwrap();
        }
    }

    /// Drops every write that was not synced. No process may have a file open. It gives whether a
    /// write that was made for the purpose is gone.
    pub fn lose_power(&self) -> bool {
        let unsynced = self.folder.join("unsynced");
        let is_written = fs::write(&unsynced, "lost").is_ok();
        // The file system stops at once, with neither its cache nor its journal written out.
        tool("xfs_io -x -c shutdown").arg(&self.folder).ok();
        // A writer on another host may have inherited a file here, and soon ends.
        kreplica_testbed::wait_for("the disk to be free", || {
            tool("umount").arg(&self.folder).run().code == Some(0)
        });
        self.mount();
        let is_dropped = is_written && fs::read(&unsynced).unwrap_or_default() != b"lost";
        let _ = fs::remove_file(unsynced);
        is_dropped
    }

    fn mount(&self) {
        // With so long between commits, only a sync makes a write last.
        tool("mount -t ext4 -o loop,commit=600,noauto_da_alloc")
            .arg(&self.image)
            .arg(&self.folder)
            .ok();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        tool("umount --lazy").arg(&self.folder).run();
    }
}

fn tool(words: &str) -> Run {
    let (program, arguments) = words.split_once(' ').unwrap_or((words, ""));
    Run::new(program).words(arguments).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
}
