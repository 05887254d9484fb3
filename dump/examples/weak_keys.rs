//! Lists the principals whose current keys are all DES, triple DES or RC4.
//!
//! Usage: `weak_keys DUMP`

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

use kreplica_dump::{Enctype, Principal, Reader, Record};

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let result = match &arguments[..] {
        [dump] => Reader::open(dump).map_err(Box::from).and_then(|it| list(it, io::stdout())),
        _ => Err("usage: weak_keys DUMP".into()),
    };
    if let Err(error) = result {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn list(mut reader: Reader<'_>, mut output: impl Write) -> Result<(), Box<dyn Error>> {
    while let Some(record) = reader.next_record()? {
        let Record::Principal(principal) = record else { continue };
        let enctypes = current_enctypes(principal);
        if !enctypes.is_empty() && enctypes.iter().all(|enctype| enctype.is_weak()) {
            let names: Vec<_> = enctypes.iter().map(Enctype::to_string).collect();
            writeln!(output, "{}\t{}", principal.name, names.join(","))?;
        }
    }
    Ok(())
}

/// A KDC issues tickets only with the keys of the highest version.
fn current_enctypes(principal: &Principal) -> Vec<Enctype> {
    let newest = principal.keys.iter().map(|key| key.kvno).max();
    let current = principal.keys.iter().filter(|key| Some(key.kvno) == newest);
    current.map(|key| Enctype(key.enctype)).collect()
}

#[test]
fn an_old_strong_key_does_not_hide_a_weak_principal() -> Result<(), Box<dyn Error>> {
    let dump = r#"
        {"type":"principal","name":"keyless@A"}
        {"type":"principal","name":"mixed@A","keys":[{"kvno":1,"enctype":23,"key":"00"},{"kvno":1,"enctype":18,"key":"00"}]}
        {"type":"principal","name":"weak@A","keys":[{"kvno":2,"enctype":23,"key":"00"},{"kvno":1,"enctype":18,"key":"00"}]}"#;
    let mut output = Vec::new();
    list(Reader::new(dump.as_bytes(), "test")?, &mut output)?;
    assert_eq!(output, b"weak@A\tarcfour-hmac\n");
    Ok(())
}
