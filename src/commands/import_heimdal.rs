use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use kreplica_heimdal::{Import, KeyFiles, Reader, Report};

use crate::files::{self, Output};
use crate::report;

/// Turn a Heimdal realm's dump into one for MIT, with its passwords
///
/// It reads what Heimdal's `kadmin -l dump` writes, with or without --decrypt or -f MIT. It writes a v7
/// dump whose keys are encrypted under the master key of an MIT realm that you have created. Add that
/// dump to the realm with `load --update`. Passwords and keytabs then work as before.
///
/// Heimdal's own service principals are left out, except krbtgt. If MIT cannot hold something, it says
/// what would be lost and refuses.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Convert the dump, and add its principals to this host's realm
  kreplica import-heimdal --stash /etc/krb5kdc/stash --heimdal-key m-key heimdal.dump mit.dump
  kreplica load --update mit.dump")]
pub struct ImportHeimdal {
    /// The stash file of the MIT realm, which key_stash_file names in kdc.conf
    #[arg(long, value_name = "FILE")]
    stash: PathBuf,
    /// Heimdal's master key file, such as /var/lib/heimdal-kdc/m-key [default: try the stash]
    #[arg(long, value_name = "FILE")]
    heimdal_key: Option<PathBuf>,
    /// Import even if MIT cannot hold some of the data
    #[arg(long)]
    allow_loss: bool,
    /// Heimdal's dump, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The file to write, or - for standard output
    #[arg(value_name = "OUT")]
    output: PathBuf,
}

impl ImportHeimdal {
    pub fn run(self) -> Result<()> {
        kreplica_heimdal::guard_memory().context("cannot turn core files off")?;
        let sources = [Some(&self.input), Some(&self.stash), self.heimdal_key.as_ref()];
        for source in sources.into_iter().flatten() {
            ensure!(
                !files::would_replace(&self.output, source),
                "{} is also a file to read; choose another name for the result",
                self.output.display()
            );
        }
        let (input, name) = files::open_watched(&self.input)?;
        let keys = KeyFiles { stash: &self.stash, heimdal: self.heimdal_key.as_deref() };
        let import = Import::read(Reader::new(input, &name)?, keys, report::note)?;
        let found = &import.report;
        ensure!(
            self.allow_loss || found.losses.is_empty(),
            "the import would drop:\n{}\nto import anyway, add --allow-loss",
            found.losses
        );
        let mut output = Output::create(Some(&self.output))?;
        import.write_to(&mut output)?;
        output.commit()?;
        show(found);
        Ok(())
    }
}

fn show(found: &Report) {
    if !found.losses.is_empty() {
        report::warn(format_args!("the import dropped:\n{}", found.losses));
    }
    found.warnings.iter().for_each(report::warn);
    if !found.left_out.is_empty() {
        let names: Vec<_> = found.left_out.iter().map(ToString::to_string).collect();
        report::note(format_args!("left out as Heimdal's own: {}", names.join(", ")));
    }
    report::note(format_args!("principals imported: {}", found.principals));
    if found.aliases > 0 {
        report::note(format_args!(
            "aliases imported: {}; before MIT 1.22, a KDC takes each for a disabled principal",
            found.aliases
        ));
    }
}
