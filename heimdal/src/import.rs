//! A whole import. Nothing is given out until every line has been converted.

use std::fs::File;
use std::io::{self, BufReader, Seek, Write};

use anyhow::{Context, Result, bail, ensure};
use kreplica_dump::{Attributes, ErrorKind, Format, Losses, Ordered, Principal, PrincipalName};
use kreplica_dump::{Record, Timestamp, Writer};

use crate::convert::{Converted, convert, is_kdcs_own};
use crate::key_files::KeyFiles;
use crate::reader::Reader;
use crate::rekey::Rekeyer;

const NO_ROOM: &str = "cannot write in the temporary folder; set TMPDIR to another";
const COPY_BYTES: usize = 256 << 10;
/// A realm has fewer of its own principals than this.
const MAX_LEFT_OUT_NAMED: usize = 20;

/// A converted dump, waiting in a nameless file. Its keys are under MIT's master key.
pub struct Import {
    sorted: File,
    /// What it holds and lacks.
    pub report: Report,
}

/// What an import found.
#[derive(Default)]
pub struct Report {
    /// How many principals were converted, not counting aliases.
    pub principals: u64,
    /// How many aliases.
    pub aliases: u64,
    /// The first of the principals that belong to the KDC's own software.
    pub left_out: Vec<PrincipalName>,
    /// What MIT cannot hold.
    pub losses: Losses,
    /// What the administrator should know before loading the result.
    pub warnings: Vec<String>,
}

/// What the warnings are made from.
#[derive(Default)]
struct Census {
    in_stashs_realm: u64,
    in_other_realms: u64,
    other_example: Option<PrincipalName>,
    has_krbtgt: bool,
    without_preauth: u64,
}

impl Import {
    /// Converts all that `reader` has. `tell` gets a line for each loss of each principal.
    pub fn read(
        mut reader: Reader<'_>,
        files: KeyFiles<'_>,
        tell: impl Fn(String),
    ) -> Result<Self> {
        let mut rekeyer = Rekeyer::new(files)?;
        let realm = rekeyer.target_name().map(PrincipalName::realm);
        let now = Timestamp::now();
        let mut writer = new_writer()?;
        let mut report = Report::default();
        let mut census = Census::default();
        while let Some(entry) = reader.next_entry()? {
            let name = entry.name.clone();
            if is_kdcs_own(&name, &rekeyer) {
                if report.left_out.len() < MAX_LEFT_OUT_NAMED {
                    report.left_out.push(name);
                }
                continue;
            }
            let place = || format!("{}: {name}", reader.place());
            let converted = convert(entry, &mut rekeyer, now).with_context(place)?;
            for what in &converted.losses {
                tell(format!("{}: cannot import {what}", place()));
            }
            census.add(&converted.principal, realm.as_deref());
            add(converted, &mut writer, &mut report).with_context(place)?;
        }
        let file = reader.file().to_string();
        ensure!(
            report.principals > 0,
            "{file} holds no principal to import; did the command that wrote it fail?"
        );
        if let (0, Some(example), Some(master)) =
            (census.in_stashs_realm, &census.other_example, rekeyer.target_name())
        {
            bail!(
                "the stash holds {master}, but {file} has only principals of other realms, such as \
                 {example}; give the stash of an MIT realm of the same name"
            );
        }
        report.left_out.sort();
        report.warnings.extend(reader.doubts().map(|doubt| format!("{file}: {doubt}")));
        report.warnings.extend(census.warnings(&file));
        Ok(Self { sorted: sort(writer.finish().context(NO_ROOM)?, &file)?, report })
    }

    /// Writes the v7 dump, in the order of the names.
    pub fn write_to(&self, output: &mut impl Write) -> io::Result<()> {
        let mut sorted = &self.sorted;
        sorted.rewind()?;
        io::copy(&mut BufReader::with_capacity(COPY_BYTES, sorted), output).map(drop)
    }
}

/// This finds names that are there twice, and so is done before any output: stock `load -update` leaves
/// a database unusable if its input breaks off.
fn sort(mut converted: File, file: &str) -> Result<File> {
    converted.rewind().context(NO_ROOM)?;
    let mut records = Ordered::new(kreplica_dump::Reader::new(converted, file)?);
    let mut writer = new_writer()?;
    loop {
        match (records.advance(), records.record()) {
            (Ok(true), record) => writer.write(record).context(NO_ROOM)?,
            (Ok(false), _) => return writer.finish().context(NO_ROOM),
            (Err(error), Record::Principal(twice)) if error.kind() == ErrorKind::Duplicate => {
                bail!(
                    "{file}: {} is there twice, as a principal or as an alias; delete one of the two",
                    twice.name
                )
            }
            (Err(error), _) => return Err(error.into()),
        }
    }
}

fn new_writer() -> Result<Writer<File>> {
    Ok(Writer::new(tempfile::tempfile().context(NO_ROOM)?, Format::V7))
}

fn add(converted: Converted, writer: &mut Writer<File>, report: &mut Report) -> Result<()> {
    report.principals += 1;
    report.aliases += converted.aliases.len() as u64;
    let record = Record::Principal(converted.principal);
    converted.losses.iter().for_each(|what| report.losses.add(what, &record));
    for record in converted.aliases.into_iter().map(Record::Principal).chain([record]) {
        record.validate()?;
        writer.write(&record).context(NO_ROOM)?;
    }
    Ok(())
}

impl Census {
    /// `stashs_realm` is `None` if the stash does not say.
    fn add(&mut self, principal: &Principal, stashs_realm: Option<&[u8]>) {
        let name = &principal.name;
        let realm = stashs_realm.map_or_else(|| name.realm(), Vec::from);
        // Another realm's tickets for this one are issued to `krbtgt/THIS@OTHER`.
        let is_entrance = name.host_of("krbtgt").as_ref() == Some(&realm);
        if name.realm() == realm {
            self.in_stashs_realm += 1;
            self.has_krbtgt |= is_entrance;
        } else if !is_entrance {
            self.in_other_realms += 1;
            self.other_example.get_or_insert_with(|| name.clone());
        }
        let is_guarded = [Attributes::REQUIRES_PREAUTH, Attributes::DISALLOW_ALL_TIX]
            .into_iter()
            .any(|flag| principal.attributes.contains(flag));
        self.without_preauth += u64::from(!is_guarded);
    }

    fn warnings(&self, file: &str) -> Vec<String> {
        let mut warnings = Vec::new();
        if !self.has_krbtgt {
            warnings.push(format!(
                "{file} lacks the realm's krbtgt; if it is meant to hold the whole realm, it was cut"
            ));
        }
        if let Some(example) = &self.other_example {
            warnings.push(format!(
                "the dump has principals of other realms, which this realm's KDC will not serve: {} \
                 in all, such as {example}",
                self.in_other_realms
            ));
        }
        if self.without_preauth > 0 {
            warnings.push(format!(
                "Heimdal demands preauthentication of everyone by default, and MIT only of those \
                 with requires_preauth; principals without it: {}. The manual's page \"Leaving \
                 Heimdal\" shows how to set it",
                self.without_preauth
            ));
        }
        warnings
    }
}
