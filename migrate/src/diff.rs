//! Compares two dumps by meaning. Nothing that it says holds a key.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};

use kreplica_dump::{
    Attributes, Enctype, Error, Escaped, Key, Ordered, Policy, Principal, Record, TlData,
};
use kreplica_lockout::Seconds;
use serde::Serialize;

const MODIFIED_AT: &str = "modified at";
const MODIFIED_BY: &str = "modified by";

/// Whether the counters and the tagged values of negative type are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Local {
    /// They are not.
    Ignored,
    /// They are.
    Included,
}

/// One way in which the second dump differs from the first.
#[derive(Debug, Serialize)]
pub struct Difference {
    /// `principal` or `policy`.
    pub kind: &'static str,
    /// The record's full name.
    pub name: String,
    /// `added`, `removed` or `changed`.
    pub change: &'static str,
    /// What has changed, unless it is the whole record.
    pub field: Option<String>,
    /// The value in the first dump, if it can be shown.
    pub from: Option<String>,
    /// The value in the second.
    pub to: Option<String>,
    /// The name as it is shown: without the realm, if that is the master key's.
    #[serde(skip)]
    label: String,
}

impl Difference {
    /// A change to a record as a whole.
    pub fn of_whole(record: &Record, change: &'static str, realm_suffix: &str) -> Self {
        let (is_policy, name) = key(record);
        let name = Escaped(name).to_string();
        let label = if is_policy {
            format!("policy {name}")
        } else {
            name.strip_suffix(realm_suffix).unwrap_or(&name).into()
        };
        let kind = if is_policy { "policy" } else { "principal" };
        Self { kind, name, change, field: None, from: None, to: None, label }
    }

    /// The record's name as it is shown.
    pub fn label(&self) -> &str {
        &self.label
    }

    /// Whether it is in when, or by whom, a principal was last modified.
    pub fn is_of_modification(&self) -> bool {
        matches!(self.field.as_deref(), Some(MODIFIED_AT | MODIFIED_BY))
    }
}

impl Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.field, &self.from, &self.to) {
            (Some(field), Some(from), Some(to)) => {
                write!(f, "{}: {field} {from} to {to}", self.label)
            }
            (Some(field), ..) => write!(f, "{}: {field} {}", self.label, self.change),
            (None, ..) => write!(f, "{}: {}", self.label, self.change),
        }
    }
}

/// Walks both dumps side by side, and tells `report` of each difference.
pub fn compare<E: From<Error>>(
    a: &mut Ordered<'_>,
    b: &mut Ordered<'_>,
    local: Local,
    mut report: impl FnMut(Difference) -> Result<(), E>,
) -> Result<(), E> {
    let mut has_a = a.advance()?;
    let mut has_b = b.advance()?;
    let realm = a.master_key().or(b.master_key()).map(|master| master.name.realm());
    let realm_suffix = realm_suffix(realm.as_deref());
    while has_a || has_b {
        let order =
            if has_a && has_b { key(a.record()).cmp(&key(b.record())) } else { has_b.cmp(&has_a) };
        let old = Some(a.record()).filter(|_| order != Ordering::Greater);
        let new = Some(b.record()).filter(|_| order != Ordering::Less);
        between(old, new, local, &realm_suffix).into_iter().try_for_each(&mut report)?;
        has_a = if order == Ordering::Greater { has_a } else { a.advance()? };
        has_b = if order == Ordering::Less { has_b } else { b.advance()? };
    }
    Ok(())
}

/// The differences between two versions of one record, where `None` is its absence.
pub fn between(
    old: Option<&Record>,
    new: Option<&Record>,
    local: Local,
    realm_suffix: &str,
) -> Vec<Difference> {
    let mut fields = Fields::default();
    match (old, new) {
        _ if old == new => {}
        (Some(Record::Principal(old)), Some(Record::Principal(new))) => {
            fields.principal(old, new, local)
        }
        (Some(Record::Policy(old)), Some(Record::Policy(new))) => fields.policy(old, new, local),
        (None, _) => fields.0.push(("added", None, None)),
        _ => fields.0.push(("removed", None, None)),
    }
    let Some(record) = old.or(new) else { return Vec::new() };
    let differences = fields.0.into_iter().map(|(change, field, values)| {
        let (from, to) = values.unzip();
        Difference { field, from, to, ..Difference::of_whole(record, change, realm_suffix) }
    });
    differences.collect()
}

/// The end of the names in a realm, which is left out where they are shown.
pub fn realm_suffix(realm: Option<&[u8]>) -> String {
    realm.map(|realm| format!("@{}", Escaped(realm))).unwrap_or_default()
}

fn key(record: &Record) -> (bool, &[u8]) {
    match record {
        Record::Principal(principal) => (false, principal.name.as_bytes()),
        Record::Policy(policy) => (true, policy.name.as_bytes()),
    }
}

/// The kind of change, the field, and the two values.
#[derive(Default)]
struct Fields(Vec<(&'static str, Option<String>, Option<Values>)>);

/// The old value and the new, in words.
type Values = (String, String);

impl Fields {
    fn principal(&mut self, old: &Principal, new: &Principal, local: Local) {
        let both = [old, new];
        self.flags(both.map(|it| it.attributes));
        self.duration("max life", both.map(|it| it.max_life.cast_unsigned()));
        self.duration("max renewable life", both.map(|it| it.max_renewable_life.cast_unsigned()));
        self.value("expiration", both.map(|it| it.expiration));
        self.value("password expiration", both.map(|it| it.password_expiration));
        self.keys(both.map(|it| &it.keys[..]));
        if local == Local::Included {
            self.value("last success", both.map(|it| it.counters.last_success));
            self.value("last failure", both.map(|it| it.counters.last_failed));
            self.value("failure count", both.map(|it| it.counters.fail_auth_count));
        }
        self.secret("extra data", both.map(|it| Some(&it.extra_data)));
        self.value("base length", both.map(|it| it.base_length));
        self.tagged(both.map(|it| &it.tl_data[..]), local, |fields, kind| {
            fields.known_value(kind, both)
        });
    }

    /// Says how a tagged value differs, and tells whether its meaning is known for both.
    fn known_value(&mut self, kind: i16, both: [&Principal; 2]) -> bool {
        let is_read = |read: &dyn Fn(&Principal) -> bool| {
            both.iter().all(|it| it.tl(kind).is_none() || read(it))
        };
        let is_time = |it: &Principal| it.tl(kind).is_some_and(|bytes| bytes.len() == 4);
        match kind {
            TlData::LAST_PASSWORD_CHANGE if is_read(&is_time) => {
                self.value("last password change", both.map(Principal::last_password_change))
            }
            TlData::LAST_ADMIN_UNLOCK if is_read(&is_time) => {
                self.value("last unlock", both.map(Principal::last_admin_unlock))
            }
            TlData::LAST_MODIFIER if is_read(&|it| it.last_modification().is_some()) => {
                let [(old_time, old_name), (new_time, new_name)] =
                    both.map(|it| it.last_modification().unzip());
                self.value(MODIFIED_AT, [old_time, new_time].map(Option::unwrap_or_default));
                self.optional(MODIFIED_BY, [old_name, new_name]);
            }
            TlData::KADMIN_DATA if is_read(&|it| it.password_history().is_some()) => {
                self.optional("policy", both.map(Principal::policy));
                self.secret(
                    "password history",
                    both.map(|it| {
                        it.password_history().filter(|history| !history.passwords.is_empty())
                    }),
                );
            }
            TlData::MASTER_KEY_VERSION
                if is_read(&|it| crate::master_key_version(it).is_some()) =>
            {
                self.optional("master key version", both.map(crate::master_key_version));
            }
            TlData::ALIAS_TARGET if is_read(&|it| it.alias_target().is_some()) => {
                self.optional("alias target", both.map(Principal::alias_target))
            }
            TlData::STRING_ATTRIBUTES => {
                // If two string attributes have the same name, MIT uses the first.
                let strings = both.map(|it| {
                    it.strings().collect::<Vec<_>>().into_iter().rev().collect::<BTreeMap<_, _>>()
                });
                for name in strings.iter().flat_map(BTreeMap::keys).collect::<BTreeSet<_>>() {
                    let values = strings
                        .each_ref()
                        .map(|all| all.get(name).map(|value| format!("\"{}\"", Escaped(value))));
                    self.optional(&format!("string {}", Escaped(name)), values);
                }
            }
            _ => return false,
        }
        true
    }

    fn policy(&mut self, old: &Policy, new: &Policy, local: Local) {
        let both = [old, new];
        self.duration("minimum password life", both.map(|it| it.password_min_life));
        self.duration("maximum password life", both.map(|it| it.password_max_life));
        self.value("minimum password length", both.map(|it| it.password_min_length));
        self.value("minimum character classes", both.map(|it| it.password_min_classes));
        self.value("password history", both.map(|it| it.password_history));
        self.value("max failures", both.map(|it| it.max_failures));
        self.duration("failure count interval", both.map(|it| it.failure_interval));
        self.duration("lockout duration", both.map(|it| it.lockout_duration));
        self.flags(both.map(|it| it.attributes));
        self.duration("max life", both.map(|it| it.max_life));
        self.duration("max renewable life", both.map(|it| it.max_renewable_life));
        self.optional(
            "allowed key/salts",
            both.map(|it| it.allowed_keysalts.as_deref().map(|text| Escaped(text).to_string())),
        );
        self.tagged(both.map(|it| &it.tl_data[..]), local, |_, _| false);
    }

    fn tagged(
        &mut self,
        both: [&[TlData]; 2],
        local: Local,
        mut explain: impl FnMut(&mut Self, i16) -> bool,
    ) {
        let mut by_kind = BTreeMap::<_, [Vec<_>; 2]>::new();
        for (side, values) in both.into_iter().enumerate() {
            let compared =
                values.iter().filter(|value| local == Local::Included || !value.is_local());
            for value in compared {
                by_kind.entry(value.kind).or_default()[side].push(&value.contents);
            }
        }
        for (kind, mut values) in by_kind {
            values.iter_mut().for_each(|values| values.sort());
            if values[0] != values[1]
                && (values.iter().any(|values| values.len() > 1) || !explain(self, kind))
            {
                self.secret(
                    &format!("TL value {kind}"),
                    values.map(|values| Some(values).filter(|values| !values.is_empty())),
                );
            }
        }
    }

    fn keys(&mut self, both: [&[Key]; 2]) {
        let [old, new] = both.map(|keys| {
            // A key that records no salt has the normal salt, so the two compare as equal.
            let parts = |key: &Key| {
                (
                    key.kvno,
                    key.enctype,
                    key.salt.clone().map(|salt| (salt.kind, salt.contents)).unwrap_or_default(),
                    key.contents.clone(),
                )
            };
            keys.iter().map(parts).collect::<BTreeSet<_>>()
        });
        let outline = |keys: &BTreeSet<_>| {
            let parts: Vec<_> = keys
                .iter()
                .map(|(kvno, enctype, _, _)| format!("{kvno}:{}", Enctype(*enctype)))
                .collect();
            format!("[{}]", parts.join(" "))
        };
        match [&old, &new].map(outline) {
            [from, to] if from == to => self.secret("keys", [Some(old), Some(new)]),
            outlines => self.value("keys", outlines),
        }
    }

    fn flags(&mut self, [old, new]: [Attributes; 2]) {
        for (change, flags) in [("added", new.0 & !old.0), ("removed", old.0 & !new.0)] {
            self.0.extend(
                Attributes(flags).names().map(|name| (change, Some(format!("flag {name}")), None)),
            );
        }
    }

    fn duration(&mut self, field: &str, both: [u32; 2]) {
        self.value(field, both.map(Seconds));
    }

    fn optional<T: Display + PartialEq>(&mut self, field: &str, both: [Option<T>; 2]) {
        if both[0] != both[1] {
            let [from, to] =
                both.map(|value| value.map_or("(none)".into(), |value| value.to_string()));
            self.0.push(("changed", Some(field.into()), Some((from, to))));
        }
    }

    fn value<T: Display + PartialEq>(&mut self, field: &str, both: [T; 2]) {
        self.optional(field, both.map(Some));
    }

    /// Compares a value that may hold keys, and so reports a difference without showing the value.
    fn secret<T: PartialEq>(&mut self, field: &str, both: [Option<T>; 2]) {
        let change = match both {
            [ref old, ref new] if old == new => return,
            [None, _] => "added",
            [_, None] => "removed",
            _ => "changed",
        };
        self.0.push((change, Some(field.into()), None));
    }
}
