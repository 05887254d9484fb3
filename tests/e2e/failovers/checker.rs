//! Judges a history against what the members hold in the end. It does no I/O.

use std::collections::BTreeSet;

use kreplica_dump::{Reader, Record};

use super::history::{Change, History, Outcome, Write};

/// What one member holds.
#[derive(Clone, PartialEq)]
pub struct Contents {
    dump: Vec<u8>,
    changes: BTreeSet<Change>,
}

/// A broken promise.
#[derive(Debug, PartialEq)]
pub enum Breach {
    Lost(Write),
    RefusedButPresent(Write),
    NotReadBack(Change),
    TwoPrimaries { epoch: u64 },
    MembersDiffer,
    NeedlessResync { member: String },
    FailedLogin { member: String, said: String },
}

impl Contents {
    pub fn of(dump: &[u8]) -> Self {
        let mut changes = BTreeSet::new();
        let records = Reader::new(dump, "dump").unwrap().map(Result::unwrap);
        for principal in records.filter_map(Record::into_principal) {
            let name = principal.name.to_string().replace("@EXAMPLE.COM", "");
            changes.extend(principal.strings().map(|(key, _)| Change::Attribute {
                principal: name.clone(),
                key: String::from_utf8_lossy(key).into(),
            }));
            if principal.keys.iter().any(|key| key.kvno > 1) {
                changes.insert(Change::Password(name.clone()));
            }
            changes.insert(Change::Principal(name));
        }
        Self { dump: dump.into(), changes }
    }
}

pub fn check(history: &History, members: &[Contents; 3]) -> Vec<Breach> {
    let mut breaches = Vec::new();
    for write in &history.writes {
        let copies = members.iter().filter(|it| it.changes.contains(&write.change)).count();
        match write.outcome {
            Outcome::Acknowledged if copies < members.len() => {
                breaches.push(Breach::Lost(write.clone()));
            }
            Outcome::Refused if copies > 0 => {
                breaches.push(Breach::RefusedButPresent(write.clone()));
            }
            _ => {}
        }
    }
    breaches.extend(history.unread.iter().cloned().map(Breach::NotReadBack));
    for (&epoch, primaries) in &history.primaries {
        if primaries.len() > 1 {
            breaches.push(Breach::TwoPrimaries { epoch });
        }
    }
    if members.iter().any(|member| member.dump != members[0].dump) {
        breaches.push(Breach::MembersDiffer);
    }
    for (member, resyncs) in &history.late_resyncs {
        if *resyncs > 0 {
            breaches.push(Breach::NeedlessResync { member: member.clone() });
        }
    }
    for (member, said) in history.failed_logins.iter().cloned() {
        breaches.push(Breach::FailedLogin { member, said });
    }
    breaches
}

mod tests {
    use kreplica_dump::{Format, TlData, Writer};
    use kreplica_testbed::synthetic_principal;

    use super::*;

    /// A member with `changed`, which has the attribute `set` and a second password, and `plain`.
    fn member() -> Contents {
        let mut changed = synthetic_principal(1);
        changed.name = "changed@EXAMPLE.COM".parse().unwrap();
        changed.set_tl(TlData::STRING_ATTRIBUTES, *b"set\0x\0");
        changed.keys.iter_mut().for_each(|key| key.kvno = 2);
        let mut plain = synthetic_principal(2);
        plain.name = "plain@EXAMPLE.COM".parse().unwrap();
        let mut writer = Writer::new(Vec::new(), Format::V7);
        writer.write_principal(&changed).unwrap();
        writer.write_principal(&plain).unwrap();
        Contents::of(&writer.finish().unwrap())
    }

    fn attribute(key: &str) -> Change {
        Change::Attribute { principal: "changed".into(), key: key.into() }
    }

    fn present() -> [Change; 3] {
        [Change::Principal("plain".into()), attribute("set"), Change::Password("changed".into())]
    }

    fn absent() -> [Change; 3] {
        [Change::Principal("other".into()), attribute("unset"), Change::Password("plain".into())]
    }

    fn write(change: Change, outcome: Outcome) -> Write {
        Write { member: "kdc1".into(), change, outcome, began: jiff::Timestamp::UNIX_EPOCH }
    }

    fn check_writes(writes: &[Write]) -> Vec<Breach> {
        let history = History { writes: writes.into(), ..History::default() };
        check(&history, &[member(), member(), member()])
    }

    #[test]
    fn a_true_answer_passes_and_an_uncertain_one_may_go_either_way() {
        for (changes, outcome) in [
            (present(), Outcome::Acknowledged),
            (absent(), Outcome::Refused),
            (present(), Outcome::Uncertain),
            (absent(), Outcome::Uncertain),
        ] {
            assert_eq!(check_writes(&changes.map(|change| write(change, outcome))), []);
        }
    }

    #[test]
    fn a_lost_write_is_a_breach() {
        let writes = absent().map(|change| write(change, Outcome::Acknowledged));
        assert_eq!(check_writes(&writes), writes.map(Breach::Lost));
    }

    #[test]
    fn a_refused_write_that_is_present_is_a_breach() {
        let writes = present().map(|change| write(change, Outcome::Refused));
        assert_eq!(check_writes(&writes), writes.map(Breach::RefusedButPresent));
    }

    #[test]
    fn every_other_broken_promise_is_a_breach() {
        let history = History {
            unread: vec![attribute("set")],
            primaries: [(1, ["kdc1".into()].into()), (2, ["kdc1".into(), "kdc2".into()].into())]
                .into(),
            late_resyncs: vec![("kdc1".into(), 0), ("kdc2".into(), 1)],
            failed_logins: vec![("kdc3".into(), "no".into())],
            ..History::default()
        };
        let empty = Contents::of(b"kdb5_util load_dump version 7\n");
        let expected = [
            Breach::NotReadBack(attribute("set")),
            Breach::TwoPrimaries { epoch: 2 },
            Breach::MembersDiffer,
            Breach::NeedlessResync { member: "kdc2".into() },
            Breach::FailedLogin { member: "kdc3".into(), said: "no".into() },
        ];
        assert_eq!(check(&history, &[member(), member(), empty]), expected);
    }
}
