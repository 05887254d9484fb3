//! Tells a daemon at once that another process has committed.
//!
//! A writer closes a descriptor of the LMDB file after each commit, which inotify reports. LMDB's own
//! writes would not do: the last of them comes before the commit is visible. LMDB's locks are on
//! its lock file, so closing this one drops none.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::Store;

/// How long a wait lasts when the system has no inotify instance to spare.
const WAIT_WITHOUT_NOTICES: Duration = Duration::from_millis(20);

/// Notices of commits by any process.
pub struct Watch {
    path: PathBuf,
    notices: Option<OwnedFd>,
}

impl Store {
    /// Starts watching for commits.
    pub fn watch(&self) -> Watch {
        Watch::new(self.files().database.path())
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
        Self { path: path.into(), notices: notices.ok() }
    }

    /// Returns after a commit, or after `longest`, or sooner. The caller then looks for itself.
    pub fn wait(&self, longest: Duration) {
        let Some(notices) = &self.notices else { return std::thread::sleep(WAIT_WITHOUT_NOTICES) };
        let timeout = Timespec::try_from(longest).ok();
        if poll(&mut [PollFd::new(notices, PollFlags::IN)], timeout.as_ref()) == Ok(1) {
            let _ = rustix::io::read(notices, &mut [0; 4096]);
        } else {
            // The file may have been replaced, which would explain the silence. If so, this starts
            // watching the new file.
            let _ = inotify::add_watch(notices, &self.path, WatchFlags::CLOSE_WRITE);
        }
    }
}
