//! The arguments that say which backup to read, and with which keys.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use kreplica_backup::{Environment, Identities, Location, Url};

use crate::files;

#[derive(clap::Args)]
pub struct Place {
    /// The backup: a folder, or s3://BUCKET/PREFIX. It may also be one host's or one history's
    /// part of that, as `kreplica backup list` shows them
    url: PathBuf,
}

#[derive(clap::Args)]
pub struct Keys {
    /// The file with the secret key, as `age-keygen` wrote it, or - for standard input. It may be
    /// given more than once
    #[arg(short, long, value_name = "FILE", required = true)]
    identity: Vec<PathBuf>,
}

impl Place {
    pub fn open(&self) -> Result<Location> {
        Location::open(&Url::parse(&self.url)?, &Environment::of_process())
    }
}

impl Keys {
    pub fn read(&self) -> Result<Identities> {
        let mut identities = Identities::default();
        for path in &self.identity {
            ensure!(
                !kreplica_backup::holds_secret_key(&path.to_string_lossy()),
                "--identity takes the name of a file, and not the secret key itself"
            );
            let path = if files::is_standard(path) { Path::new("/dev/stdin") } else { path };
            identities.add(&path.to_string_lossy(), &kreplica_kpropd::read_lines(path)?)?;
        }
        Ok(identities)
    }
}
