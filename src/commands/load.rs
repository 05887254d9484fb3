use std::path::PathBuf;

use anyhow::Result;
use kreplica_dump::Format;
use kreplica_iprop::Kind;
use kreplica_store::{Author, Extent, LoadOptions, Overwrite, Store};

use crate::database::Database;
use crate::files;
use crate::report::{self, say};

/// Load a dump, atomically, writing and logging only what differs
///
/// Creates the store if it is absent.
#[derive(clap::Args)]
pub struct Load {
    #[command(flatten)]
    database: Database,
    /// Keep the records that the dump lacks
    #[arg(long)]
    update: bool,
    /// Keep the store's own counters and negative TL values, as iprop and ipropx loads always do
    #[arg(long)]
    keep_local: bool,
    /// A dump of any format, or - for standard input
    file: PathBuf,
}

impl Load {
    pub fn run(self) -> Result<()> {
        let mut reader = files::read_dump(&self.file)?;
        let store = Store::open_or_create(&self.database.name()?)?;
        let options = LoadOptions {
            extent: if self.update { Extent::Update } else { Extent::Full },
            overwrite: if self.keep_local { Overwrite::NOTHING } else { Overwrite::ALL },
        };
        let mut transaction = store.begin(Author::Local)?;
        let loaded = transaction.load(&mut reader, options)?;
        let (principals, policies) =
            (transaction.count(Kind::Principal)?, transaction.count(Kind::Policy)?);
        let serial = transaction.commit()?.history.head.serial;
        files::show_warnings(&reader);
        let format = reader.header().format;
        if policies > 0 && matches!(format, Format::B7 | Format::R13 | Format::Iprop) {
            report::warn(format_args!(
                "the {format} format has no lockout policy fields, so its policies lock nobody"
            ));
        }
        Ok(say!("{principals} principals and {policies} policies at serial {serial}: {loaded}")?)
    }
}
