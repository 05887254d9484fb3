//! An update log in the words of MIT's kproplog, which scripts read.

use std::io::{Result, Write};

use kreplica_dump::{Attributes, Escaped, Key, Position, Timestamp, TlData};
use kreplica_iprop::Change;
use kreplica_iprop::mit::ulog::{Entry, Header};
use kreplica_iprop::mit::{Attribute, WireName};

/// How much is said about an update's attributes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Count,
    Names,
    Values,
}

/// The tagged values that are known to hold no keys.
const SHOWN_TYPES: [i16; 7] = [1, 2, 8, 9, 11, 12, TlData::LAST_ADMIN_UNLOCK];

pub fn header(out: &mut impl Write, header: &Header) -> Result<()> {
    let Header { version, block_bytes, count, first, last, .. } = header;
    let state = match header.state {
        1 => "Stable".into(),
        2 => "Unstable".into(),
        3 => "Corrupt".into(),
        other => format!("Unknown state: {other}"),
    };
    writeln!(out, "Update log dump :\n\tLog version # : {version}\n\tLog state : {state}")?;
    writeln!(out, "\tEntry block size : {block_bytes}\n\tNumber of entries : {count}")?;
    let serial = |position: &Position| {
        if position.serial.0 == 0 { "None".into() } else { position.serial.to_string() }
    };
    if last.serial.0 != 0 {
        writeln!(out, "\tFirst serial # : {}", serial(first))?;
    }
    writeln!(out, "\tLast serial # : {}", serial(last))?;
    if last.seconds == Timestamp::NEVER {
        return writeln!(out, "\tLast time stamp : None");
    }
    writeln!(out, "\tFirst time stamp : {}", time(first.seconds.0))?;
    writeln!(out, "\tLast time stamp : {}\n", time(last.seconds.0))
}

pub fn entry(out: &mut impl Write, entry: &Entry, detail: Detail) -> Result<()> {
    writeln!(out, "---\nUpdate Entry\n\tUpdate serial # : {}", entry.position.serial)?;
    let Some(update) = &entry.update else { return writeln!(out, "\tDummy entry") };
    writeln!(out, "\tUpdate operation : {}", if update.is_deletion { "Delete" } else { "Add" })?;
    writeln!(out, "\tUpdate principal : {}\n\tUpdate size : {}", update.name, entry.size)?;
    writeln!(out, "\tUpdate committed : {}", if update.is_committed { "True" } else { "False" })?;
    writeln!(out, "\tUpdate time stamp : {}", time(entry.position.seconds.0))?;
    writeln!(out, "\tAttributes changed : {}", update.attributes.len())?;
    for (label, values) in
        update.attributes.iter().filter(|_| detail != Detail::Count).filter_map(describe)
    {
        writeln!(out, "\t\t{label}")?;
        values
            .iter()
            .filter(|_| detail == Detail::Values)
            .try_for_each(|value| writeln!(out, "\t\t\t{value}"))?;
    }
    Ok(())
}

/// MIT's log has no such entries.
pub fn policy_entry(out: &mut impl Write, position: Position, change: &Change) -> Result<()> {
    let operation = if matches!(change, Change::Put(_)) { "Add" } else { "Delete" };
    writeln!(
        out,
        "---\nUpdate Entry\n\tUpdate serial # : {}\n\tUpdate operation : {operation}",
        position.serial
    )?;
    writeln!(out, "\tUpdate policy : {}", Escaped(change.name().as_bytes()))?;
    writeln!(out, "\tUpdate committed : True\n\tUpdate time stamp : {}", time(position.seconds.0))
}

fn describe(attribute: &Attribute) -> Option<(&'static str, Vec<String>)> {
    Some(match *attribute {
        Attribute::Flags(flags) => ("Attribute flags", Attributes(flags).names().collect()),
        Attribute::MaxLife(life) => ("Maximum ticket life", vec![duration(life)]),
        Attribute::MaxRenewableLife(life) => ("Maximum renewable life", vec![duration(life)]),
        Attribute::Expiration(at) => ("Principal expiration", vec![time(at)]),
        Attribute::PasswordExpiration(at) => ("Password expiration", vec![time(at)]),
        Attribute::LastSuccess(at) => ("Last successful auth", vec![time(at)]),
        Attribute::LastFailed(at) => ("Last failed auth", vec![time(at)]),
        Attribute::FailAuthCount(count) => ("Failed passwd attempt", vec![count.to_string()]),
        Attribute::Principal(ref parts) => ("Principal", name(parts)),
        Attribute::Keys(ref keys) => ("Key data", keys.iter().flat_map(key).collect()),
        Attribute::Tagged(ref values) => (
            "TL data",
            [format!("items: {}", values.len())]
                .into_iter()
                .chain(values.iter().flat_map(tagged))
                .collect(),
        ),
        Attribute::Length(length) => ("Length", vec![length.to_string()]),
        Attribute::Modifier(ref parts) => ("Modifying principal", name(parts)),
        Attribute::ModificationTime(at) => ("Modification time", vec![time(at)]),
        Attribute::LastPasswordChange(at) => ("Password last changed", vec![time(at)]),
        Attribute::Unused(14) => ("Modified where", Vec::new()),
        Attribute::Unused(16) => ("Password policy", Vec::new()),
        Attribute::Unused(17) => ("Password policy switch", Vec::new()),
        Attribute::Unused(18) => ("Password history KVNO", Vec::new()),
        Attribute::Unused(19) => ("Password history", Vec::new()),
        Attribute::Unused(_) => return None,
    })
}

fn name(name: &WireName) -> Vec<String> {
    let text = |label, bytes: &[u8]| format!("{label}({}): {}", bytes.len(), Escaped(bytes));
    let components = name
        .components
        .iter()
        .flat_map(|(magic, part)| [format!("magic: {magic:#x}"), text("princ", part)]);
    [text("realm", &name.realm)].into_iter().chain(components).collect()
}

fn key(key: &Key) -> Vec<String> {
    let mut parts = vec![(key.enctype, key.contents.len())];
    parts.extend(key.salt.iter().map(|salt| (salt.kind, salt.contents.len())));
    let mut lines = vec![format!("ver: {}", parts.len()), format!("kvno: {}", key.kvno)];
    lines.extend(parts.iter().map(|&(kind, _)| format!("enc type: {:#x}", i32::from(kind))));
    lines.extend(parts.iter().map(|(_, length)| format!("key({length}): elided")));
    lines
}

fn tagged(value: &TlData) -> [String; 2] {
    let shown = if SHOWN_TYPES.contains(&value.kind) {
        const_hex::encode_prefixed(&*value.contents)
    } else {
        "elided".into()
    };
    [
        format!("type: {:#x}", i32::from(value.kind)),
        format!("value({}): {shown}", value.contents.len()),
    ]
}

/// As C's `ctime`, in the local time zone.
fn time(seconds: u32) -> String {
    match jiff::Timestamp::from_second(seconds.into()) {
        Ok(time) if seconds != 0 => time
            .to_zoned_datetime(jiff::tz::TimeZone::system())
            .strftime("%a %b %e %H:%M:%S %Y")
            .to_string(),
        _ => "None".into(),
    }
}

fn duration(seconds: u32) -> String {
    let days = seconds / 86_400;
    let hours = seconds / 3600 % 24;
    let minutes = seconds / 60 % 60;
    let seconds = seconds % 60;
    let unit = if days > 1 { "days" } else { "day" };
    match (days, hours + minutes + seconds) {
        (0, _) => format!("{hours}:{minutes:02}:{seconds:02}"),
        (_, 0) => format!("{days} {unit}"),
        _ => format!("{days} {unit} {hours:02}:{minutes:02}:{seconds:02}"),
    }
}
