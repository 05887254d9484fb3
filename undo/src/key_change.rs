//! What an undo means for a principal's password and keytabs.

use std::collections::BTreeSet;
use std::fmt;

use kreplica_dump::{Key, Principal, Timestamp};
use kreplica_migrate::master_key_version;

/// The keys that come back, and those that go. A record does not say whether its keys come from a
/// password or live in keytabs, so both are named.
#[derive(Debug, PartialEq, Eq)]
pub struct KeyChange {
    /// When the password that comes back was set. `None` if the newest keys stay the same.
    pub password_back: Option<Timestamp>,
    /// Whether the present password stops working.
    pub loses_password: bool,
    /// The key versions that work again.
    pub versions_back: BTreeSet<u16>,
    /// The key versions that stop working.
    pub versions_lost: BTreeSet<u16>,
}

impl KeyChange {
    /// `None` if the same keys work before and after.
    pub(crate) fn between(present: Option<&Principal>, target: Option<&Principal>) -> Option<Self> {
        let versions_back = versions_lacking(target, present);
        let versions_lost = versions_lacking(present, target);
        if versions_back.is_empty() && versions_lost.is_empty() {
            return None;
        }
        let is_among = |version: Option<u16>, versions: &BTreeSet<u16>| {
            version.is_some_and(|version| versions.contains(&version))
        };
        // Only the newest keys are used to check a password.
        let is_other_password = newest(present) != newest(target)
            || is_among(newest(present), &versions_lost)
            || is_among(newest(target), &versions_back);
        let has_password_back = is_other_password && newest(target).is_some();
        Some(Self {
            password_back: target
                .filter(|_| has_password_back)
                .map(Principal::last_password_change),
            loses_password: is_other_password && newest(present).is_some(),
            versions_back,
            versions_lost,
        })
    }
}

impl fmt::Display for KeyChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keytabs = |versions: &BTreeSet<u16>| {
            let versions: Vec<_> = versions.iter().map(u16::to_string).collect();
            format!("keytabs with key version {}", versions.join(" or "))
        };
        let mut parts = Vec::new();
        match self.password_back {
            Some(Timestamp::NEVER) => parts.push("the earlier password comes back".into()),
            Some(time) => parts.push(format!("the password that was set at {time} comes back")),
            None => {}
        }
        if !self.versions_back.is_empty() {
            parts.push(format!("earlier {} work again", keytabs(&self.versions_back)));
        }
        if self.loses_password {
            parts.push("the present password stops working".into());
        }
        if !self.versions_lost.is_empty() {
            parts.push(format!("present {} stop working", keytabs(&self.versions_lost)));
        }
        f.write_str(&parts.join("; "))
    }
}

fn newest(principal: Option<&Principal>) -> Option<u16> {
    principal?.keys.iter().map(|key| key.kvno).max()
}

/// The versions of the keys that `principal` has and `other` lacks.
fn versions_lacking(principal: Option<&Principal>, other: Option<&Principal>) -> BTreeSet<u16> {
    let Some(principal) = principal else { return BTreeSet::new() };
    let is_shared = |key: &Key| other.is_some_and(|other| has_key(other, principal, key));
    principal.keys.iter().filter(|key| !is_shared(key)).map(|key| key.kvno).collect()
}

/// Encrypting a key under a new master key changes its bytes, and leaves the key the same.
fn has_key(principal: &Principal, owner: &Principal, key: &Key) -> bool {
    let is_encrypted_anew = master_key_version(principal) != master_key_version(owner)
        && principal.last_password_change() == owner.last_password_change();
    principal.keys.iter().any(|own| {
        (own.kvno, own.enctype) == (key.kvno, key.enctype)
            && (is_encrypted_anew || own.contents == key.contents)
    })
}

#[cfg(test)]
mod tests {
    use kreplica_dump::TlData;

    use super::*;

    /// Each key is a version and a byte that stands for its contents.
    fn with_keys(keys: &[(u16, u8)]) -> Principal {
        let mut principal = Principal::default();
        for &(kvno, byte) in keys {
            principal.keys.push(Key { kvno, enctype: 18, contents: [byte].into(), salt: None });
        }
        principal
    }

    fn told(present: &Principal, target: &Principal) -> Option<String> {
        KeyChange::between(Some(present), Some(target)).map(|change| change.to_string())
    }

    #[test]
    fn bringing_back_purged_keys_leaves_the_password_alone() {
        assert_eq!(
            told(&with_keys(&[(2, 2)]), &with_keys(&[(2, 2), (1, 1)])).as_deref(),
            Some("earlier keytabs with key version 1 work again")
        );
    }

    #[test]
    fn going_back_to_a_key_that_was_kept_brings_its_password_back() {
        assert_eq!(
            told(&with_keys(&[(2, 2), (1, 1)]), &with_keys(&[(1, 1)])).as_deref(),
            Some(
                "the earlier password comes back; the present password stops working; present \
                 keytabs with key version 2 stop working"
            )
        );
    }

    #[test]
    fn a_key_under_another_master_key_is_the_same_key() {
        let mut encrypted_anew = with_keys(&[(1, 9)]);
        assert!(told(&encrypted_anew, &with_keys(&[(1, 1)])).is_some());
        encrypted_anew.set_tl(TlData::MASTER_KEY_VERSION, [2, 0]);
        assert_eq!(told(&encrypted_anew, &with_keys(&[(1, 1)])), None);
    }
}
