//! Any bytes as a dump. Whatever parses must be written and read back unchanged.

#![no_main]

use std::hint::black_box;

use kreplica_dump::{Format, Header, Principal, PrincipalName, Reader, Record, Writer};
use kreplica_fuzz::{fixture, write_seeds};
use libfuzzer_sys::fuzz_target;

/// A little gzip can hold millions of lines, which would pass for a hang.
const MAX_LINES: usize = 1000;

fuzz_target!(init: write_seeds("dump", seeds()), |bytes: &[u8]| {
    let mut reader = match Reader::new(bytes, "input") {
        Ok(reader) => reader,
        Err(error) => return drop(black_box(error.to_string())),
    };
    let records: Vec<_> = reader
        .by_ref()
        .take(MAX_LINES)
        .filter_map(|record| record.map_err(|error| black_box(error.to_string())).ok())
        .collect();
    if records.is_empty() {
        return;
    }
    for record in &records {
        if let Record::Principal(principal) = record {
            inspect(principal);
        }
    }
    for format in [Format::V7, Format::Jsonl] {
        let text = write(&records, format.into());
        let again: Result<Vec<_>, _> = Reader::new(&text[..], "output").unwrap().collect();
        assert_eq!(again.unwrap(), records, "as {format}");
    }
});

/// Decodes all that the reader leaves as bytes.
fn inspect(principal: &Principal) {
    black_box((
        principal.password_history(),
        principal.strings().count(),
        principal.last_modification(),
        principal.last_password_change().to_string(),
        principal.last_admin_unlock(),
        principal.alias_target(),
        principal.name.host_of("host"),
        principal.name.to_string(),
    ));
    let name = &principal.name;
    assert_eq!(&PrincipalName::from_parts(name.components(), &name.realm()), name);

    if let Some(policy) = principal.policy() {
        let mut copy = principal.clone();
        copy.set_policy(Some(&policy));
        assert_eq!(copy.policy(), Some(policy));
        assert_eq!(copy.password_history(), principal.password_history());
    }
}

fn write(records: &[Record], header: Header) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), header);
    records.iter().for_each(|record| writer.write(record).unwrap());
    writer.finish().unwrap()
}

/// Each record alone, so that a mutation is likely to land on something that matters.
fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for name in ["20/b7", "20/r13", "20/v6", "20/v7", "20/iprop", "20/ipropx", "22/v7"] {
        let file = fixture(&format!("mit-1.{name}.dump"));
        let reader = Reader::new(&file[..], name).unwrap();
        let header = reader.header();
        let records: Vec<_> = reader.map(Result::unwrap).collect();
        for records in records.chunks(1).chain(records.rchunks(4).take(1)) {
            seeds.extend([header, Format::Jsonl.into()].map(|header| write(records, header)));
        }
    }
    // The last pair again, as editors, jq and gzip leave them.
    let [plain, json] =
        seeds.last_chunk().unwrap().clone().map(|it| String::from_utf8(it).unwrap());
    let length = plain.len() as u16;
    let gzip_stored_block = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3, 0];
    seeds.extend([
        format!("\u{feff}a message\n{plain}").replace('\n', "\r\n").into(),
        format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        json.replace('{', "{\n").replace(",\"", ",\n\"").into(),
        [&gzip_stored_block[..], &length.to_le_bytes(), &(!length).to_le_bytes(), plain.as_bytes()]
            .concat(),
    ]);
    seeds
}
