use std::path::PathBuf;

use anyhow::{Result, ensure};
use kreplica_kpropd::certs::{self, Authority};

use crate::report::say;

/// Make the certificates that kreplica hosts identify each other with
///
/// This makes a certificate authority (CA) in DIR if there is none, and a folder DIR/NAME for each
/// host. Copy each host's folder to that host, and name it in the daemon's `tls` setting.
/// DIR/ca.key is needed only to add a host or to renew a certificate, so it can stay off the KDCs.
/// `kreplica init`, `invite` and `join` need no such copying, but keep that key on the primary.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Make a CA, and certificates for two hosts
  kreplica certs kreplica-ca kdc1.example.com kdc2.example.com
  # Renew one host's certificate
  kreplica certs --renew kreplica-ca kdc2.example.com")]
pub struct Certs {
    /// Replace each named host's key and certificate. DIR must hold the CA. Afterwards, copy
    /// DIR/NAME to its host again, and send that host's daemon SIGHUP
    #[arg(long)]
    renew: bool,
    /// How many days the hosts' certificates last
    #[arg(long, default_value_t = certs::DEFAULT_DAYS, value_parser = clap::value_parser!(u16).range(1..))]
    days: u16,
    /// The folder that holds the CA, or will hold it
    dir: PathBuf,
    /// The hosts to make certificates for, by name or IP address
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
}

impl Certs {
    pub fn run(self) -> Result<()> {
        self.names.iter().try_for_each(|name| certs::check_name(name))?;
        let open = if self.renew { Authority::open } else { Authority::open_or_create };
        let authority = open(&self.dir)?;
        // Nothing is written unless every name can be.
        self.names.iter().try_for_each(|name| authority.folder_of(name).map(drop))?;
        for name in &self.names {
            ensure!(
                !self.renew || authority.has_issued(name),
                "{name} has no certificate in {} to renew; check the name, or leave out --renew to \
                 make one",
                self.dir.display()
            );
        }
        for name in &self.names {
            if authority.has_issued(name) && !self.renew {
                say!("kept {} (--renew replaces it)", authority.folder_of(name)?.display())?;
            } else {
                say!("wrote {}", authority.issue(name, self.days)?.display())?;
            }
        }
        Ok(())
    }
}
