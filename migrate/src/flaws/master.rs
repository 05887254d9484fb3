//! `K/M`, the record that holds the master keys.

use kreplica_dump::{Principal, PrincipalName, Timestamp};

use super::{Flaw, Remedy, keys};

/// Which master key is active from when.
const ACTIVE_VERSIONS: i16 = 9;
/// The newest master key, encrypted under each older one.
const NEWEST_UNDER_OLDER: i16 = 10;
/// The start of both values.
const FORMAT_1: [u8; 2] = [1, 0];

/// What `K/M` says about every other record's keys.
pub(super) struct MasterKeys {
    pub krbtgt: PrincipalName,
    /// The end of a name in the realm, from its `@`.
    realm_suffix: Vec<u8>,
    /// The start of the name that another realm's tickets for this one are issued to.
    inbound_prefix: Vec<u8>,
    versions: Vec<u16>,
    overheads: Vec<usize>,
}

impl MasterKeys {
    pub fn of(master: &Principal) -> Self {
        let realm = master.name.realm();
        let spelled_realm = master.name.as_bytes().strip_prefix(b"K/M@").unwrap_or_default();
        Self {
            krbtgt: PrincipalName::from_parts([&b"krbtgt"[..], &realm], &realm),
            realm_suffix: [b"@", spelled_realm].concat(),
            inbound_prefix: [b"krbtgt/", spelled_realm, b"@"].concat(),
            versions: master.keys.iter().map(|key| key.kvno).collect(),
            overheads: master.keys.iter().filter_map(|key| keys::overhead(key.enctype)).collect(),
        }
    }

    /// Whether the principal's keys must be encrypted under these master keys. One database can
    /// hold several realms.
    pub fn can_judge(&self, principal: &Principal) -> bool {
        let name = principal.name.as_bytes();
        // If `K/M` has no usable key, that is reported once, for `K/M`, and not again for every
        // principal.
        !self.overheads.is_empty()
            && (name.ends_with(&self.realm_suffix) || name.starts_with(&self.inbound_prefix))
    }

    pub fn has_version(&self, version: u16) -> bool {
        self.versions.contains(&version)
    }

    pub fn overheads(&self) -> &[usize] {
        &self.overheads
    }
}

pub(super) fn inspect(master: &Principal, now: Timestamp, flaws: &mut Vec<Flaw>) {
    let mut report = |field: &str, cause: String| {
        flaws.push(Flaw::new(field, cause, Remedy::RestoreMasterKey));
    };
    if master.keys.is_empty() {
        return report("keys", "there are none, so neither the KDC nor kadmin starts".into());
    }
    let value = |kind| master.tl(kind).filter(|data| !data.is_empty());
    if let Some(cause) = value(ACTIVE_VERSIONS).and_then(|data| schedule_flaw(data, master, now)) {
        report("TL 9 (active master keys)", cause);
    }
    if value(NEWEST_UNDER_OLDER).is_some_and(|data| !is_key_list(data)) {
        let cause = "it is malformed, so a KDC whose stash holds an older master key cannot start";
        report("TL 10 (master key under older ones)", cause.into());
    }
}

/// Each entry is a version in two bytes and a time in four, in the order of the times.
fn schedule_flaw(data: &[u8], master: &Principal, now: Timestamp) -> Option<String> {
    let entries = data.strip_prefix(&FORMAT_1).unwrap_or_default().as_chunks::<6>().0;
    if entries.is_empty() {
        return Some("it is malformed, so kadmin can set no key".into());
    }
    let has_begun = |&[_, _, time @ ..]: &[u8; 6]| u32::from_le_bytes(time) <= now.0;
    let active = entries.iter().rposition(has_begun).unwrap_or(0);
    let missing = entries[active..]
        .iter()
        .map(|&[low, high, ..]| u16::from_le_bytes([low, high]))
        .find(|&version| master.keys.iter().all(|key| key.kvno != version))?;
    Some(format!(
        "K/M lacks master key version {missing}, so kadmin can set no key while that is active"
    ))
}

/// Each entry is two versions, an enctype and a length, in two bytes each, and then the key.
fn is_key_list(data: &[u8]) -> bool {
    let mut rest = data.strip_prefix(&FORMAT_1).unwrap_or_default();
    while let Some((&[.., low, high], after)) = rest.split_first_chunk::<8>() {
        match after.get(u16::from_le_bytes([low, high]).into()..) {
            Some([]) => return true,
            Some(next) => rest = next,
            None => break,
        }
    }
    false
}
