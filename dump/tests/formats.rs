//! Real MIT dumps, and seeded random ones, through the reader and the writer.

#![allow(clippy::unwrap_used)]

use fastrand::Rng;
use kreplica_dump::*;

const FORMATS: [Format; 6] =
    [Format::B7, Format::R13, Format::V6, Format::V7, Format::Iprop, Format::Ipropx];

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn read(text: &[u8]) -> Result<(Header, Vec<Record>), Error> {
    let reader = Reader::new(text, "test.dump")?;
    Ok((reader.header(), reader.collect::<Result<_, _>>()?))
}

fn write(header: impl Into<Header>, records: &[Record]) -> (Vec<u8>, Losses) {
    let mut writer = Writer::new(Vec::new(), header);
    records.iter().for_each(|record| writer.write(record).unwrap());
    let losses = writer.losses().clone();
    (writer.finish().unwrap(), losses)
}

fn bytes(rng: &mut Rng, most: usize) -> Vec<u8> {
    (0..rng.usize(..=most)).map(|_| rng.u8(..)).collect()
}

fn tl_data(rng: &mut Rng) -> Vec<TlData> {
    let kind = |rng: &mut Rng| if rng.bool() { rng.i16(..) } else { rng.i16(-2..5) };
    (0..rng.usize(..4))
        .map(|_| TlData { kind: kind(rng), contents: bytes(rng, 70).into() })
        .collect()
}

fn random_records(rng: &mut Rng) -> Vec<Record> {
    let word = |rng: &mut Rng| if rng.bool() { 0 } else { rng.u32(..) };
    let mut records = Vec::new();
    for _ in 0..rng.usize(1..4) {
        let mut principal = Principal::default();
        let components: Vec<_> = (0..rng.usize(1..3)).map(|_| bytes(rng, 12)).collect();
        principal.name = PrincipalName::from_parts(&components, &bytes(rng, 8));
        assert_eq!(principal.name.components(), components);
        principal.attributes = Attributes(word(rng));
        principal.max_life = rng.i32(..);
        principal.max_renewable_life = rng.i32(..);
        principal.expiration = Timestamp(word(rng));
        principal.password_expiration = Timestamp(word(rng));
        principal.counters.last_success = Timestamp(word(rng));
        principal.counters.last_failed = Timestamp(word(rng));
        principal.counters.fail_auth_count = word(rng);
        principal.tl_data = tl_data(rng);
        principal.extra_data = bytes(rng, 3).into();
        for _ in 0..rng.usize(..3) {
            let salt =
                rng.bool().then(|| Salt { kind: rng.i16(..), contents: bytes(rng, 4).into() });
            let contents = bytes(rng, 70).into();
            principal.keys.push(Key { kvno: rng.u16(..), enctype: rng.i16(..), contents, salt });
        }
        records.push(Record::Principal(principal));
    }
    for index in 0..rng.usize(..3) {
        let mut policy = Policy::new(format!("policy {index}").parse().unwrap());
        policy.password_max_life = word(rng);
        policy.reference_count = word(rng);
        policy.max_failures = word(rng);
        policy.lockout_duration = word(rng);
        policy.max_life = word(rng);
        policy.allowed_keysalts = rng.bool().then(|| b"aes256-cts:normal".to_vec());
        policy.tl_data = tl_data(rng);
        records.push(Record::Policy(policy));
    }
    records
}

#[test]
fn every_older_format_is_written_as_mit_writes_it() {
    let (_, records) = read(&fixture("mit-1.20/v7.dump")).unwrap();
    for format in FORMATS {
        let expected = fixture(&format!("mit-1.20/{format}.dump"));
        let (header, _) = read(&expected).unwrap();
        assert_eq!(header.format, format);
        let (written, losses) = write(header, &records);
        assert!(written == expected, "{format}");
        assert_eq!(losses.is_empty(), format == Format::V7, "{format}");
    }
}

#[test]
fn records_come_back_unless_a_loss_is_reported() {
    for seed in 0..500 {
        let records = random_records(&mut Rng::with_seed(seed));
        for format in FORMATS {
            let (text, losses) = write(format, &records);
            let (header, back) = read(&text).unwrap();
            assert_eq!(back == records, losses.is_empty(), "seed {seed}, {format}");
            assert!(write(header, &back).0 == text, "seed {seed}, {format}");
        }
    }
}

#[test]
fn a_cut_at_any_byte_never_gives_a_wrong_record_silently() {
    for seed in 0..12 {
        let format = FORMATS[seed as usize % FORMATS.len()];
        let (text, _) = write(format, &random_records(&mut Rng::with_seed(seed)));
        let (_, whole) = read(&text).unwrap();
        let header_end = text.iter().position(|&byte| byte == b'\n').unwrap();
        let mut accepted = 0;
        for cut in 0..text.len() {
            let Ok(mut reader) = Reader::new(&text[..cut], "cut") else { continue };
            let Ok(records) = reader.by_ref().collect::<Result<Vec<_>, _>>() else { continue };
            let at_line_end = cut < header_end || text[cut] == b'\n' || text[cut - 1] == b'\n';
            let is_prefix = at_line_end && whole.starts_with(&records);
            let is_warned = reader.warnings().iter().any(|it| it.cause().contains("cut short"));
            assert!(is_prefix || is_warned, "seed {seed}, cut at {cut}");
            accepted += 1;
        }
        assert!(accepted >= whole.len(), "a cut at the end of a line leaves a dump");
    }
}

#[test]
fn damaged_bytes_give_records_that_can_be_written_or_an_error() {
    let original = fixture("mit-1.22/v7.dump");
    let mut rng = Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..3000 {
        let mut text = original.clone();
        let index = rng.usize(..text.len());
        text[index] = *rng.choice(b"\t\n-019af;\\@\0\xff").unwrap();
        match read(&text) {
            Ok((header, records)) => {
                assert_eq!(read(&write(header, &records).0).unwrap().1, records)
            }
            Err(_) => refused += 1,
        }
    }
    assert!((1000..2900).contains(&refused), "{refused}");
}

#[test]
fn late_times_that_old_releases_print_as_negative_are_read() {
    let text = b"kdb5_util load_dump version 5\n\
        princ\t38\t3\t0\t0\t0\ta@B\t0\t0\t0\t-2085978496\t0\t0\t0\t0\t-1;\n";
    let [Record::Principal(principal)] = &read(text).unwrap().1[..] else { panic!() };
    assert_eq!(principal.expiration.to_string(), "2040-01-01T00:00:00Z");
}

#[test]
fn unknown_policy_fields_are_ignored_and_ipropx_takes_both_lengths() {
    let short = "policy\tp\t0\t0\t1\t1\t1\t0\t3\t180\t60";
    let expected = read(format!("kdb5_util load_dump version 6\n{short}\n").as_bytes()).unwrap().1;
    for text in [
        format!("kdb5_util load_dump version 6\n{short}\tnew\t7\n"),
        format!("kdb5_util load_dump version 7\n{short}\t0\t0\t0\t-\t0\tnew\n"),
        format!("ipropx 1 1 2 3\n{short}\n"),
        format!("ipropx 1 1 2 3\n{short}\t0\t0\t0\t-\t0\n"),
    ] {
        assert_eq!(read(text.as_bytes()).unwrap().1, expected, "{text}");
    }
    assert_eq!(read(b"ipropx 0 1 2 3\n").unwrap().0.format, Format::Iprop);
}

#[test]
fn an_error_gives_the_place_and_no_key() {
    let text = String::from_utf8(fixture("mit-1.22/v7.dump")).unwrap();
    let error = read(text.replace("2000f391a9", "2000f391zz").as_bytes()).unwrap_err();
    assert_eq!(
        error.to_string(),
        "test.dump:2: data of key 1: holds a character that is not a hex digit"
    );
    let debug = format!("{:?}", read(text.as_bytes()).unwrap().1);
    assert!(debug.contains("<62 bytes>") && !debug.contains("243, 145") && !debug.contains("f391"));
}

#[test]
fn an_overlong_record_is_refused_and_the_next_is_read() {
    let mut text = b"kdb5_util load_dump version 5\nprinc\t".to_vec();
    text.resize(MAX_RECORD_BYTES * 2 + 100, b'0');
    text.extend(b"\npolicy\tp\t0\t0\t1\t1\t1\t0\n");
    let mut reader = Reader::new(&text[..], "big").unwrap();
    let error = reader.next_record().unwrap_err();
    assert_eq!(error.to_string(), "big:2: the record is longer than the limit of 16 MiB");
    assert!(matches!(reader.next_record(), Ok(Some(Record::Policy(_)))));
    assert_eq!(reader.line(), 3);
}

#[test]
fn a_record_that_no_reader_would_take_is_not_written() {
    let mut principal = Principal::default();
    principal.set_tl(5, vec![0; 65_536]);
    let mut writer = Writer::new(Vec::new(), Format::V7);
    assert!(writer.write_principal(&principal).is_err());
    assert_eq!(writer.finish().unwrap(), b"kdb5_util load_dump version 7\n");
}

#[test]
fn an_abandoned_dump_cannot_be_read_as_a_whole_one() {
    let mut output = Vec::new();
    let principal = Principal::default();
    let mut writer = Writer::new(&mut output, Format::V7);
    (0..20_000).for_each(|_| writer.write_principal(&principal).unwrap());
    drop(writer);
    assert!(read(&output).unwrap_err().cause().contains("failed before the end"));
}
