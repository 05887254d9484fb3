//! Tells a daemon at once that another process has committed.
//!
//! A writer opens and closes the LMDB file after each commit, which inotify reports. LMDB's own
//! writes would not do: the last of them comes before the commit is visible. LMDB's locks are on
//! its lock file, so closing this one drops none.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::Store;

/// How long a wait lasts when the system has no inotify instance to spare.
const WAIT_WITHOUT_NOTICES: Duration = Duration::from_millis(20);

/// Notices of commits by any process.
pub struct Watch(Option<OwnedFd>);

impl Store {
    /// Starts watching for commits.
    pub fn watch(&self) -> Watch {
        Watch::new(self.0.env.path())
    }
}

impl Watch {
    pub(crate) fn new(path: &Path) -> Self {
        let notices = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)
            .and_then(|fd| inotify::add_watch(&fd, path, WatchFlags::CLOSE_WRITE).map(|_| fd));
        if let Err(error) = notices {
            tracing::warn!(
                "cannot watch for commits ({error}), so polling; raise fs.inotify.max_user_instances"
            );
        }
        Self(notices.ok())
    }

    /// Returns after a commit, or after `longest`, or sooner. The caller then looks for itself.
    pub fn wait(&self, longest: Duration) {
        let Some(notices) = &self.0 else { return std::thread::sleep(WAIT_WITHOUT_NOTICES) };
        let timeout = Timespec::try_from(longest).ok();
        if poll(&mut [PollFd::new(notices, PollFlags::IN)], timeout.as_ref()) == Ok(1) {
            let _ = rustix::io::read(notices, &mut [0; 4096]);
        }
    }
}

pub(crate) fn announce(path: &Path) {
    // The commit stands either way; without the notice, it is found a moment later.
    let _ = File::options().write(true).open(path);
}
