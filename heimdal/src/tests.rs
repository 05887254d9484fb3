//! Edited lines of the samples, through a whole import. Real KDCs judge the result in `tests/e2e`.

#![allow(clippy::unwrap_used)]

use std::path::PathBuf;

use anyhow::Result;
use kreplica_dump::{Attributes, Principal, Timestamp};

use crate::{Import, KeyFiles, Reader};

fn fixture(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "../fixtures/heimdal-7.8", name].iter().collect()
}

fn sample(name: &str) -> String {
    std::fs::read_to_string(fixture(&format!("{name}.dump"))).unwrap()
}

/// A user's line of the decrypted dump, with other text in some fields.
fn line(user: &str, changes: &[(usize, &str)]) -> String {
    let dump = sample("text-decrypted");
    let line = dump.lines().find(|line| line.starts_with(user)).unwrap();
    let mut fields: Vec<_> = line.split(' ').collect();
    changes.iter().for_each(|&(index, text)| fields[index] = text);
    fields.join(" ") + "\n"
}

/// The principals, and the losses in words.
fn import(dump: &str) -> Result<(Vec<Principal>, String)> {
    let files = KeyFiles { stash: &fixture("master.keytab"), heimdal: None };
    let import = Import::read(Reader::new(dump.as_bytes(), "dump")?, files, drop)?;
    let losses = import.report.losses.to_string();
    let mut written = Vec::new();
    import.write_to(&mut written)?;
    let records = kreplica_dump::Reader::new(&written[..], "result")?;
    Ok((records.map(|record| record.unwrap().into_principal().unwrap()).collect(), losses))
}

fn one(user: &str, changes: &[(usize, &str)]) -> (Principal, String) {
    let (mut principals, losses) = import(&line(user, changes)).unwrap();
    (principals.remove(0), losses)
}

fn refusal(dump: &str) -> String {
    format!("{:#}", import(dump).unwrap_err())
}

#[test]
fn every_flag_is_carried_over_or_listed() {
    const USUAL: u32 = 126;
    for bit in 0..32 {
        let flags = (USUAL ^ 1 << bit).cast_signed().to_string();
        let (principal, losses) = one("ada", &[(9, &flags)]);
        assert_eq!(principal.attributes.names().count() + losses.lines().count(), 1, "bit {bit}");
    }
    assert_eq!(one("ada", &[]).0.attributes, Attributes::default());
    assert_eq!(one("ada", &[(9, "131198")]).0.attributes, Attributes::DISALLOW_ALL_TIX);
}

#[test]
fn a_time_that_mit_cannot_hold_never_opens_an_account() {
    assert_eq!(one("ada", &[(5, "19700101000000")]).0.expiration, Timestamp(1));
    assert_eq!(one("ada", &[(6, "19000101000000")]).0.password_expiration, Timestamp(1));
    let (late, losses) = one("ada", &[(5, "99991231235959")]);
    assert!(late.expiration == Timestamp(u32::MAX) && losses.contains("after 2106"));
    let (early, losses) = one("ada", &[(4, "21000101000000")]);
    assert!(early.attributes == Attributes::DISALLOW_ALL_TIX && losses.contains("start date"));
    assert_eq!(one("ada", &[(4, "20000101000000")]).1, "");
}

#[test]
fn old_keys_never_become_the_current_ones() {
    let versions = |it: &Principal| it.keys.iter().map(|key| key.kvno).collect::<Vec<_>>();
    assert_eq!(versions(&one("ivy", &[]).0), [2, 2, 2, 1, 1, 1]);
    let keys = line("ivy", &[]).split(' ').nth(1).unwrap().replacen('2', "1", 1);
    for (keys, expected) in
        [(&keys[..], &[1, 1, 1][..]), ("2", &[]), ("2::1:0123456789ABCDEF:-", &[])]
    {
        let (principal, losses) = one("ivy", &[(1, keys)]);
        assert_eq!(versions(&principal), expected);
        assert!(losses.contains("take for the current ones"), "{losses}");
    }
}

#[test]
fn the_strongest_key_comes_first_and_losing_every_key_is_a_loss_of_its_own() {
    let key = |enctype: u8, bytes: usize| format!("::{enctype}:{}:-", "01".repeat(bytes));
    let keys = ["1".into(), key(23, 16), key(1, 8), key(16, 24), key(18, 32)].concat();
    let (upgraded, losses) = one("ada", &[(1, &keys)]);
    assert_eq!(upgraded.keys.iter().map(|key| key.enctype).collect::<Vec<_>>(), [18, 16, 23]);
    assert!(losses.contains("single DES") && !losses.contains("every current key"));
    assert!(one("ada", &[(1, &format!("1{}", key(1, 8)))]).1.contains("every current key"));
}

#[test]
fn a_name_that_is_there_twice_is_refused() {
    let twice = line("gus", &[]) + &line("ada", &[(0, "gus2@EXAMPLE.COM")]);
    assert!(refusal(&twice).contains("gus2@EXAMPLE.COM is there twice"));
}

#[test]
fn a_line_that_is_too_long_or_has_too_many_keys_is_refused() {
    assert!(refusal(&"a".repeat(17 << 20)).contains("16 MiB"));
    let keys = format!("1{}", "::23:00:-".repeat(40_000));
    assert!(refusal(&line("ada", &[(1, &keys)])).contains("too many"));
}

#[test]
fn a_damaged_line_is_read_or_refused_without_a_word_of_its_keys() {
    let mut rng = fastrand::Rng::with_seed(1);
    let samples = ["text-decrypted", "mit-decrypted"].map(sample);
    let mut refused = 0;
    for round in 0..600 {
        let mut dump = samples[round % 2].clone().into_bytes();
        let place = rng.usize(..dump.len());
        match rng.u8(..3) {
            0 => dump[place] = rng.choice(*b" \t\n:/\"\\-0F@").unwrap(),
            1 => drop(dump.drain(place..dump.len().min(place + rng.usize(1..80)))),
            _ => dump.truncate(place),
        }
        let mut reader = Reader::new(&dump[..], "dump").unwrap();
        let error = std::iter::from_fn(|| reader.next_entry().transpose()).find_map(Result::err);
        let words = error.map(|error| format!("{error:#}")).unwrap_or_default();
        refused += usize::from(!words.is_empty());
        let mut runs = words.split(|letter: char| !letter.is_ascii_hexdigit());
        assert!(runs.all(|run| run.len() < 8), "{words}");
    }
    assert!(refused > 400, "{refused}");
}
