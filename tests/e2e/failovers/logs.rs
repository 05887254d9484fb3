//! The output of every server, and the nemesis's journal. They are kept only if the test fails.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use tempfile::TempDir;

pub struct Logs {
    folder: TempDir,
    journal: File,
}

impl Logs {
    pub fn create() -> Self {
        let folder = TempDir::with_prefix_in("failovers", env!("CARGO_TARGET_TMPDIR")).unwrap();
        let journal = File::create(folder.path().join("journal")).unwrap();
        Self { folder, journal }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// All the logs whose names begin with `prefix`, in any order.
    pub fn text_of(&self, prefix: &str) -> String {
        let files = self.folder.path().read_dir().unwrap().map(Result::unwrap);
        let chosen = files.filter(|file| file.file_name().to_string_lossy().starts_with(prefix));
        chosen.map(|file| std::fs::read_to_string(file.path()).unwrap()).collect()
    }

    pub fn note(&self, what: impl Display) {
        writeln!(&self.journal, "{:.3} {what}", jiff::Timestamp::now()).unwrap();
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.folder.disable_cleanup(true);
            eprintln!("the journal and the logs are kept in {}", self.folder.path().display());
        }
    }
}
