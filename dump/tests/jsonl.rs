//! JSON as people and jq write it.

#![allow(clippy::unwrap_used)]

use kreplica_dump::*;
use serde_json::{Value, json};

fn read(text: &str) -> Result<Vec<Record>, Error> {
    Reader::new(text.as_bytes(), "test")?.collect()
}

fn sample() -> (Vec<Record>, Vec<Value>) {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/mit-1.20/v7.dump");
    let records: Vec<_> = Reader::open(path).unwrap().map(Result::unwrap).collect();
    let mut writer = Writer::new(Vec::new(), Format::Jsonl);
    records.iter().for_each(|record| writer.write(record).unwrap());
    let text = String::from_utf8(writer.finish().unwrap()).unwrap();
    (records, text.lines().map(|line| serde_json::from_str(line).unwrap()).collect())
}

/// The JSON pointer and the jq path of everything within a value.
fn places(value: &Value, pointer: &str, path: &str) -> Vec<(String, String)> {
    let children: Vec<_> = match value {
        Value::Object(fields) => {
            fields.iter().map(|(name, it)| (name.clone(), format!(".{name}"), it)).collect()
        }
        Value::Array(items) => items
            .iter()
            .enumerate()
            .map(|(index, it)| (index.to_string(), format!("[{index}]"), it))
            .collect(),
        _ => Vec::new(),
    };
    let mut all = Vec::new();
    for (name, step, child) in children {
        let place = (format!("{pointer}/{name}"), format!("{path}{step}"));
        all.extend(places(child, &place.0, &place.1));
        all.push(place);
    }
    all
}

#[test]
fn a_wrong_value_anywhere_is_refused_by_its_path() {
    let mut tried = 0;
    for object in sample().1 {
        for (pointer, path) in places(&object, "", "") {
            for wrong in [json!(true), json!(1.5), json!(1e12), json!(-1e12)] {
                let mut edited = object.clone();
                *edited.pointer_mut(&pointer).unwrap() = wrong;
                let error = read(&edited.to_string()).unwrap_err();
                assert_eq!(error.field(), path.strip_prefix('.'), "{error}");
                tried += 1;
            }
        }
    }
    assert!(tried > 4000, "{tried}");
}

#[test]
fn other_faults_name_the_field_and_quote_no_key() {
    let key = "20005342f0fa26e652ee4383e782bcf0";
    let principal = |rest: &str| format!(r#"{{"type":"principal","name":"a@B",{rest}}}"#);
    for (text, expected) in [
        (r#"{"name":"a@B"}"#.into(), "type: the field is missing"),
        (r#"{"type":"policy"}"#.into(), "name: the field is missing"),
        (r#"{"type":"user"}"#.into(), "type: expected `principal` or `policy`"),
        (r#"{"type":"policy","version":2,"new":1}"#.into(), "version: it is newer"),
        (r#"{"type":"policy","name":"p","allowed_keysalts":"\t"}"#.into(), "allowed_keysalts: "),
        (principal(r#""maxlife":1"#), "maxlife: unknown field"),
        (principal(r#""max_life":1,"max_life":2"#), "max_life: the field is given twice"),
        (principal(r#""max_life":null"#), "max_life: expected a whole number"),
        (principal(r#""max_life":1e999"#), "max_life: this is not JSON"),
        (principal(r#""keys":[{"kvno":01}]"#), "keys[0].kvno: this is not JSON"),
        (principal(r#""keys":[{"kvno":1,"enctype":18}]"#), "keys[0].key: the field is missing"),
        (principal(r#""tl":[{"type":5},{"type":5,"dat":""}]"#), "tl[1].dat: unknown field"),
        (principal(r#""flags":["PREAUTH"]"#), "flags[0]: unknown flag"),
        (principal(r#""strings":{"a":"\u0000"}"#), "strings.a: it holds a NUL"),
        (principal(&format!(r#""extra_data":"{}""#, "00".repeat(65_536))), "extra_data: it takes"),
        (principal(&format!(r#""max_life":"{key}""#)), "max_life: expected a whole number"),
        (principal(&format!(r#""{key}":1"#)), "(a name of 32 bytes): unknown field"),
    ] {
        let said = read(&text).unwrap_err().to_string();
        assert!(said.starts_with(&format!("test:1: {expected}")) && !said.contains(key), "{said}");
    }
}

#[test]
fn a_legacy_code_page_is_named_as_the_cause() {
    let text = b"{\"type\":\"policy\",\"name\":\"ren\xe9\"}";
    let error = Reader::new(&text[..], "test").unwrap().next().unwrap().unwrap_err();
    assert!(error.to_string().starts_with("test:1: name: the record is not UTF-8"), "{error}");
}

#[test]
fn a_whole_number_may_be_written_as_a_float() {
    let with = |number: &str| {
        let key = r#"{"kvno":2.0,"enctype":1.8e1,"key":""}"#;
        let times = format!(r#""max_life":{number},"expiration":{number}"#);
        read(&format!(
            r#"{{"type":"principal","version":1.0,"name":"a@B",{times},"keys":[{key}]}}"#
        ))
    };
    for number in ["86400", "86400.0", "8.64e4", "864E+2", "864000e-1"] {
        let principal = with(number).unwrap().remove(0).into_principal().unwrap();
        assert_eq!((principal.max_life, principal.expiration.0), (86_400, 86_400));
        assert_eq!((principal.keys[0].kvno, principal.keys[0].enctype), (2, 18));
    }
}

#[test]
fn an_array_reads_as_its_objects_do() {
    let (records, objects) = sample();
    let array = Value::from(objects);
    for text in [
        array.to_string(),
        format!("{array:#}\n"),
        format!("\u{feff}\n {array:#}").replace('\n', "\r\n"),
        format!("[sudo] password:\n{array}\n"),
    ] {
        assert!(read(&text).unwrap() == records);
    }
    assert_eq!(read(&format!("{array}\n{array}\n")).unwrap().len(), 2 * records.len());
}

#[test]
fn an_array_that_is_cut_empty_or_malformed_is_refused() {
    let policy = r#"{"type":"policy","name":"}\\\"]"}"#;
    let whole = format!("[{policy},\n{policy}]");
    assert_eq!(read(&whole).unwrap().len(), 2);
    for cut in 0..whole.len() {
        assert!(read(&whole[..cut]).is_err(), "{cut}");
    }
    for (text, cause) in [
        ("[]".into(), "the array is empty"),
        (format!("[{policy}{policy}]"), "expected `,` or `]`"),
        (format!("[{policy},]"), "expected a record"),
        (format!("[{policy},null]"), "expected a record"),
        (format!("[{policy}]\n{policy}"), "other text follows"),
    ] {
        assert!(read(&text).unwrap_err().cause().starts_with(cause), "{text}");
    }
}

#[test]
fn a_bad_record_in_an_array_is_placed_and_the_next_is_read() {
    let text = "[\n{\"type\":\"policy\",\n\"name\":\"a\"},\n{\"type\":\"policy\"},\n\
                {\"type\":\"policy\",\"name\":\"c\"}]";
    let mut reader = Reader::new(text.as_bytes(), "test").unwrap();
    reader.next().unwrap().unwrap();
    assert_eq!(
        reader.next().unwrap().unwrap_err().to_string(),
        "test:4: name: the field is missing (record 2 of the array)"
    );
    reader.next().unwrap().unwrap();
    assert_eq!(reader.line(), 5);
    assert!(reader.next().is_none());
}
