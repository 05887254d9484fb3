//! Expires the accounts that nobody has used for a year, and prints their names.
//!
//! Usage: `expire_unused IN OUT`
//!
//! OUT holds only the accounts that it expired, for `kdb5_util load -update OUT`. That load replaces
//! their records, so make IN just before. Each KDC records only its own logins, and only those with
//! preauthentication: compare the names with the other KDCs' dumps before you load.

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;

use kreplica_dump::{Attributes, Reader, Record, Timestamp, Writer};
use kreplica_dump::{Format, Principal, PrincipalName, PrivateFile};

const YEAR: u32 = 365 * 24 * 3600;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let result = match &arguments[..] {
        [input, output] => expire(input.as_ref(), output.as_ref()),
        _ => Err("usage: expire_unused IN OUT".into()),
    };
    if let Err(error) = result {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn expire(input: &Path, output: &Path) -> Result<(), Box<dyn Error>> {
    let now = Timestamp::now();
    let mut reader = Reader::open(input)?;
    if output.exists() {
        return Err(format!("{} exists already", output.display()).into());
    }
    let mut writer = Writer::new(PrivateFile::create(output)?, Format::V7);
    while let Some(record) = reader.next_record()? {
        let Record::Principal(principal) = record else { continue };
        if is_unused(principal, now) {
            let author = PrincipalName::from_parts(["expire_unused"], &principal.name.realm());
            principal.expiration = now;
            principal.set_last_modification(now, &author);
            writer.write_principal(principal)?;
            println!("{}", principal.name);
        }
    }
    Ok(writer.finish()?.commit()?)
}

fn is_unused(principal: &Principal, now: Timestamp) -> bool {
    // A service may be in daily use without ever logging in, so names with a `/` are left alone.
    let is_user = principal.name.components().len() == 1;
    let is_expired = principal.expiration != Timestamp::NEVER && principal.expiration <= now;
    // With no login on record, nothing shows that this KDC records the account's logins at all.
    let is_recorded = principal.attributes.contains(Attributes::REQUIRES_PREAUTH)
        && principal.counters.last_success != Timestamp::NEVER;
    let last_use = principal.counters.last_success.max(principal.last_password_change());
    is_user && !is_expired && is_recorded && now.0.saturating_sub(last_use.0) > YEAR
}

#[test]
fn only_a_user_with_an_old_login_on_record_expires() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let input = folder.path().join("in");
    let output = folder.path().join("out");
    let now = Timestamp::now().0;
    let mut writer = Writer::new(PrivateFile::create(&input)?, Format::V7);
    for (name, last_success) in [("host/a@A", 1), ("idle@A", 1), ("new@A", 0), ("busy@A", now)] {
        let mut principal = Principal::default();
        principal.name = name.parse()?;
        principal.attributes = Attributes::REQUIRES_PREAUTH;
        principal.counters.last_success = Timestamp(last_success);
        writer.write_principal(&principal)?;
    }
    writer.finish()?.commit()?;
    expire(&input, &output)?;
    let records = Reader::open(&output)?.collect::<Result<Vec<_>, _>>()?;
    let [Record::Principal(expired)] = &records[..] else { panic!("{records:?}") };
    assert_eq!(expired.name.to_string(), "idle@A");
    assert!(expired.expiration.0 >= now);
    Ok(())
}
