use std::path::PathBuf;

use anyhow::Result;
use kreplica_kpropd::certs::{self, Authority};

use crate::report::say;

/// Make a CA in DIR if there is none, and DIR/NAME/ for each host
///
/// Copy each DIR/NAME/ to its host and give it to `serve --tls`. DIR/ca.key is needed only here.
/// To renew, run `certs --renew` here, copy DIR/NAME/ to its host again, and send its daemon SIGHUP.
#[derive(clap::Args)]
pub struct Certs {
    /// Replace the key and certificate of a host that has them; DIR must hold the CA
    #[arg(long)]
    renew: bool,
    /// How long the hosts' certificates last
    #[arg(long, default_value_t = certs::DEFAULT_DAYS, value_parser = clap::value_parser!(u16).range(1..))]
    days: u16,
    /// The CA's folder
    dir: PathBuf,
    /// Host names or IP addresses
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
            if authority.has_issued(name) && !self.renew {
                say!("kept {} (--renew replaces it)", authority.folder_of(name)?.display())?;
            } else {
                say!("wrote {}", authority.issue(name, self.days)?.display())?;
            }
        }
        Ok(())
    }
}
