//! Splits a dump in two: the principals whose whole name matches a pattern, and the rest.
//!
//! Usage: `split DUMP PATTERN MATCHING REST`, as in `split realm.dump 'host/.*' hosts.dump rest.dump`
//!
//! Both parts get every policy, so that either can be loaded with `kdb5_util load -update`.

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;

use kreplica_dump::{Format, Patterns, PrivateFile, Reader, Record, Writer};

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let result = match &arguments[..] {
        [dump, pattern, matching, rest] if matching != rest => {
            split(dump.as_ref(), &pattern.to_string_lossy(), matching.as_ref(), rest.as_ref())
        }
        _ => Err("usage: split DUMP PATTERN MATCHING REST".into()),
    };
    if let Err(error) = result {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn split(dump: &Path, pattern: &str, matching: &Path, rest: &Path) -> Result<(), Box<dyn Error>> {
    let patterns = Patterns::new([pattern])?;
    let mut reader = Reader::open(dump)?;
    let mut matching = Writer::new(PrivateFile::create(matching)?, Format::V7);
    let mut rest = Writer::new(PrivateFile::create(rest)?, Format::V7);
    while let Some(record) = reader.next_record()? {
        match &*record {
            Record::Principal(principal) if patterns.matches(&principal.name) => {
                matching.write(record)?;
            }
            Record::Principal(_) => rest.write(record)?,
            Record::Policy(_) => {
                matching.write(record)?;
                rest.write(record)?;
            }
        }
    }
    matching.finish()?.commit()?;
    Ok(rest.finish()?.commit()?)
}

#[test]
fn each_principal_is_in_one_part_and_each_policy_in_both() -> Result<(), Box<dyn Error>> {
    let dump = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/mit-1.20/v7.dump"));
    let folder = tempfile::tempdir()?;
    let matching = folder.path().join("matching");
    let rest = folder.path().join("rest");
    split(dump, "alice@.*", &matching, &rest)?;
    let read = |path: &Path| Reader::open(path)?.collect::<Result<Vec<_>, _>>();
    let is_alice = |record: &Record| match record {
        Record::Principal(principal) => principal.name.as_bytes().starts_with(b"alice@"),
        Record::Policy(_) => false,
    };
    let mut expected = read(dump)?;
    expected.retain(|record| is_alice(record) || matches!(record, Record::Policy(_)));
    assert!(expected.iter().any(is_alice));
    assert_eq!(read(&matching)?, expected);
    let mut expected = read(dump)?;
    expected.retain(|record| !is_alice(record));
    assert_eq!(read(&rest)?, expected);
    Ok(())
}
