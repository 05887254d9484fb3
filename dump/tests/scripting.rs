//! What a script needs: the kinds of error, the flags' names, and the setters.

#![allow(clippy::unwrap_used)]

use std::error::Error as _;
use std::io::{self, Read};
use std::panic::{RefUnwindSafe, UnwindSafe};

use kreplica_dump::*;

const HEADER: &str = "kdb5_util load_dump version 7\n";

fn first_error(text: &str) -> Error {
    let read = || {
        let mut dump = Ordered::new(Reader::new(text.as_bytes(), "test")?);
        while dump.advance()? {}
        Ok::<_, Error>(())
    };
    read().unwrap_err()
}

fn principals(release: &str) -> Vec<Principal> {
    let path = format!("{}/fixtures/{release}/v7.dump", env!("CARGO_MANIFEST_DIR"));
    Reader::open(path).unwrap().filter_map(|record| record.unwrap().into_principal()).collect()
}

#[test]
fn a_failure_of_the_input_has_its_io_error_as_the_source() {
    let source_kind = |error: &Error| error.source()?.downcast_ref().map(io::Error::kind);
    let missing = Reader::open("no-such.dump").err().unwrap();
    assert_eq!(missing.kind(), ErrorKind::NotFound);
    assert_eq!(source_kind(&missing), Some(io::ErrorKind::NotFound));

    let folder = std::fs::File::open(".").unwrap();
    let mut reader = Reader::new(HEADER.as_bytes().chain(folder), "test").unwrap();
    let failed = reader.next_record().unwrap_err();
    assert_eq!(failed.kind(), ErrorKind::Io);
    assert_eq!(source_kind(&failed), Some(io::ErrorKind::IsADirectory));
}

#[test]
fn a_fault_in_the_text_has_a_kind_and_no_source() {
    let policy = |length| format!("{{\"type\":\"policy\",\"name\":\"p\",\"max_life\":{length}}}\n");
    for (text, kind) in [
        (String::new(), ErrorKind::NotADump),
        ("kdb5_util load_dump version 9\n".into(), ErrorKind::NotADump),
        (format!("{HEADER}princ\t38\n"), ErrorKind::BadRecord),
        (format!("[{} {}]", policy(1), policy(2)), ErrorKind::BadRecord),
        (policy(1) + &policy(2), ErrorKind::Duplicate),
    ] {
        let error = first_error(&text);
        assert_eq!(error.kind(), kind, "{error}");
        assert!(error.source().is_none());
    }
    let text = format!("a message\n{HEADER}");
    let reader = Reader::new(text.as_bytes(), "test").unwrap();
    assert_eq!(reader.warnings()[0].kind(), ErrorKind::Warning);

    fn shown(error: &(impl Send + Sync + UnwindSafe + RefUnwindSafe + ToString)) -> String {
        error.to_string()
    }
    assert_eq!(shown(&Error::at("test", 3, "mine")), "test:3: mine");
    assert_eq!(Error::at("test", 3, "mine").kind(), ErrorKind::Other);
}

#[test]
fn every_flag_with_a_name_has_a_constant_of_that_name() {
    macro_rules! named {
        ($($name:ident)*) => { [$((stringify!($name), Attributes::$name)),*] };
    }
    let constants = named!(DISALLOW_POSTDATED DISALLOW_FORWARDABLE DISALLOW_TGT_BASED
        DISALLOW_RENEWABLE DISALLOW_PROXIABLE DISALLOW_DUP_SKEY DISALLOW_ALL_TIX REQUIRES_PRE_AUTH
        REQUIRES_HW_AUTH REQUIRES_PWCHANGE DISALLOW_SVR PWCHANGE_SERVICE SUPPORT_DESMD5 NEW_PRINC
        OK_AS_DELEGATE OK_TO_AUTH_AS_DELEGATE NO_AUTH_DATA_REQUIRED LOCKDOWN_KEYS);
    let mut rest = Attributes(u32::MAX);
    for (name, flag) in constants {
        assert_eq!(name.parse(), Ok(flag));
        rest.remove(flag);
    }
    assert!(rest.names().all(|name| name.starts_with("0x")));
    assert!("needchange".parse::<Attributes>().is_err());
}

#[test]
fn the_setters_write_the_bytes_that_mit_wrote() {
    let mut compared = std::collections::BTreeSet::new();
    for original in [principals("mit-1.20"), principals("mit-1.22")].concat() {
        let mut copy = Principal::default();
        copy.set_last_password_change(original.last_password_change());
        copy.set_last_admin_unlock(original.last_admin_unlock());
        copy.set_alias_target(original.alias_target().as_ref());
        if let Some((time, by)) = original.last_modification() {
            copy.set_last_modification(time, &by);
        }
        original.strings().for_each(|(key, value)| copy.set_string(key, value).unwrap());
        for value in copy.tl_data.iter().filter(|value| original.tl(value.kind).is_some()) {
            assert_eq!(original.tl(value.kind).unwrap(), &value.contents[..], "{}", original.name);
            compared.insert(value.kind);
        }
        if let Some(target) = original.alias_target() {
            let alias = Principal::alias(original.name.clone(), &target);
            assert_eq!(alias.attributes, original.attributes);
        }
    }
    assert_eq!(Vec::from_iter(compared), [1, 2, 11, 12, 1792]);
}

#[test]
fn a_string_attribute_is_replaced_in_its_place_and_a_bad_one_changes_nothing() {
    let mut principal = Principal::default();
    for (key, value) in [("a", "1"), ("b", ""), ("c", "3"), ("a", "4")] {
        principal.set_string(key, value).unwrap();
    }
    assert!(principal.remove_string("c"));
    assert!(!principal.remove_string("c"));
    assert!(principal.set_string("a", "x\0y").is_err());
    assert!(principal.set_string("d", "x".repeat(65_530)).is_err());
    assert_eq!(principal.tl(TlData::STRING_ATTRIBUTES).unwrap(), b"a\x004\0b\0\0");
}
