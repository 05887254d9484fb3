//! Makes MIT's records of one Heimdal entry.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use anyhow::Result;
use kreplica_dump::{self as mit, Attributes, Principal, PrincipalName, Timestamp, TlData};

use crate::entry::{Entry, Key, KeySet, Salt, Seconds};
use crate::rekey::{ClearKey, Rekeyer};

/// MIT's salt type for a salt that is stored with the key. It ignores the bytes of any other.
const SPECIAL_SALT: i16 = 4;

/// The enctypes that MIT's KDC can use, in Heimdal's order of preference, and the bytes in a key of each.
const ENCTYPES: [(i32, usize); 9] =
    [(18, 32), (17, 16), (20, 32), (19, 16), (26, 32), (25, 16), (16, 24), (23, 16), (24, 16)];

/// The names that belong to a KDC's own software. MIT has its own `K/M` and `kadmin/` principals,
/// which these would replace. `default` is Heimdal's template, and has the empty password.
const KDC_OWN: [&str; 10] = [
    "K/M",
    "WELLKNOWN/ANONYMOUS",
    "WELLKNOWN/FEDERATED",
    "WELLKNOWN/org.h5l.fast-cookie",
    "changepw/kerberos",
    "default",
    "kadmin/admin",
    "kadmin/changepw",
    "kadmin/history",
    "kadmin/hprop",
];

/// What an entry becomes.
pub(crate) struct Converted {
    pub principal: Principal,
    pub aliases: Vec<Principal>,
    pub losses: BTreeSet<&'static str>,
}

pub(crate) fn is_kdcs_own(name: &PrincipalName, rekeyer: &Rekeyer) -> bool {
    let components = name.components();
    let is_named = |own: &&str| own.split('/').map(str::as_bytes).eq(&components);
    KDC_OWN.iter().any(is_named) || rekeyer.target_name() == Some(name)
}

pub(crate) fn convert(entry: Entry, rekeyer: &mut Rekeyer, now: Timestamp) -> Result<Converted> {
    let mut principal = Principal::default();
    principal.name = entry.name.clone();
    principal.attributes = entry.attributes;
    let mut converted = Converted { principal, aliases: Vec::new(), losses: entry.losses.clone() };
    converted.set_limits(&entry, now);
    converted.set_keys(&entry, rekeyer)?;

    let realm = entry.name.realm();
    let modified = entry.modified.as_ref();
    let time = modified.map(|event| event.time).or(entry.password_changed).map_or(now, nearest);
    let author = modified.and_then(|event| event.by.clone());
    let author = author.unwrap_or_else(|| PrincipalName::from_parts(["UNKNOWN"], &realm));
    converted.principal.set_last_modification(time, &author);
    if let Some(time) = entry.password_changed {
        converted.principal.set_last_password_change(nearest(time));
    }
    for name in entry.aliases.into_iter().filter(|name| *name != entry.name) {
        if name.realm() != realm {
            converted.losses.insert("an alias in another realm");
        } else if is_kdcs_own(&name, rekeyer) {
            converted
                .losses
                .insert("an alias that has the name of one of the KDC's own principals");
        } else {
            let mut alias = Principal::alias(name, &entry.name);
            alias.set_last_modification(time, &author);
            converted.aliases.push(alias);
        }
    }
    Ok(converted)
}

impl Converted {
    fn set_limits(&mut self, entry: &Entry, now: Timestamp) {
        let seconds = |life: u32| i32::try_from(life).unwrap_or(i32::MAX);
        // To MIT, a ticket life of 0 is no limit, but a renewable life of 0 forbids renewal.
        self.principal.max_life = entry.max_life.map_or(0, |life| seconds(life).max(1));
        self.principal.max_renewable_life = entry.max_renewable_life.map_or(i32::MAX, seconds);
        self.principal.expiration = entry.valid_until.map_or(Timestamp::NEVER, nearest);
        self.principal.password_expiration = entry.password_until.map_or(Timestamp::NEVER, nearest);
        if entry.valid_until.max(entry.password_until) > Some(u32::MAX.into()) {
            self.losses.insert("an expiry after 2106 (it becomes 2106)");
        }
        if entry.valid_from > Some(now.0.into()) {
            self.losses.insert("a start date in the future (the principal is disabled instead)");
            self.principal.attributes.insert(Attributes::DISALLOW_ALL_TIX);
        }
    }

    /// MIT takes the keys of the highest version as the current ones, so no old key may have that.
    fn set_keys(&mut self, entry: &Entry, rekeyer: &mut Rekeyer) -> Result<()> {
        let kvno = entry.current.kvno as u16;
        if u32::from(kvno) != entry.current.kvno {
            self.losses.insert("a key version above 65535 (its keytabs stop working)");
        }
        let mut current = Vec::new();
        for (key, length) in self.usable(&entry.current) {
            let Some(clear) = rekeyer.open(key, length)? else { return rekeyer.refuse(key) };
            self.add_key(kvno, key, &clear, rekeyer)?;
            current.push(clear);
        }
        if current.is_empty() && !entry.current.keys.is_empty() {
            self.lose("every current key (it needs a new password or keytab)");
        }
        let mut old: Vec<_> = entry.old.iter().collect();
        old.sort_by_key(|set| Reverse(set.kvno));
        for set in old {
            for (key, length) in self.usable(set) {
                match rekeyer.open(key, length)? {
                    None if rekeyer.has_heimdals_file() => {
                        self.lose(
                            "old keys that --heimdal-key does not decrypt (a wrong master key?)",
                        );
                    }
                    None => self.lose("old keys that are still sealed under Heimdal's master key"),
                    Some(clear) if set.kvno < kvno.into() && !current.is_empty() => {
                        self.add_key(set.kvno as u16, key, &clear, rekeyer)?;
                    }
                    Some(clear) if set.kvno == entry.current.kvno && current.contains(&clear) => {}
                    Some(_) => self.lose("old keys that MIT would take for the current ones"),
                }
            }
        }
        if let Some(version) = rekeyer.target_version() {
            self.principal.set_tl(TlData::MASTER_KEY_VERSION, version.to_le_bytes());
        }
        Ok(())
    }

    /// The keys whose enctypes MIT has, each with its length in the clear. The strongest come first,
    /// because MIT encrypts tickets with the first key, where Heimdal picks the strongest.
    fn usable<'k>(&mut self, set: &'k KeySet) -> Vec<(&'k Key, usize)> {
        let of_enctype = |(enctype, length): (i32, usize)| {
            set.keys.iter().filter(move |key| key.enctype == enctype).map(move |key| (key, length))
        };
        let usable: Vec<_> = ENCTYPES.into_iter().flat_map(of_enctype).collect();
        if usable.len() < set.keys.len() {
            self.lose("keys of single DES, or of another enctype that MIT lacks");
        }
        usable
    }

    fn add_key(&mut self, kvno: u16, key: &Key, clear: &ClearKey, rekeyer: &Rekeyer) -> Result<()> {
        let name = &self.principal.name;
        let normal_salt = [name.realm(), name.components().concat()].concat();
        let salt = match &key.salt {
            Salt::Password(bytes) if *bytes != normal_salt => {
                Some(mit::Salt { kind: SPECIAL_SALT, contents: bytes.clone().into() })
            }
            Salt::Password(_) | Salt::OfName => None,
            Salt::Foreign => {
                self.lose("a salt type that MIT lacks (the password stops working)");
                None
            }
        };
        let contents = rekeyer.seal(clear)?;
        self.principal.keys.push(mit::Key { kvno, enctype: key.enctype as i16, contents, salt });
        Ok(())
    }

    fn lose(&mut self, what: &'static str) {
        self.losses.insert(what);
    }
}

/// The nearest time that MIT can hold. That is never 0, which MIT takes for "not set".
fn nearest(time: Seconds) -> Timestamp {
    Timestamp(time.clamp(1, u32::MAX.into()) as u32)
}
