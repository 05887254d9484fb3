//! A realm as LDIF (RFC 2849) in MIT's LDAP schema, laid out as MIT's kldap module lays it out.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{self, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use kreplica_dump::{Key, Policy, PolicyName, Principal, PrincipalName, Record, Timestamp, TlData};
use yasna::{DERWriter, DERWriterSeq, Tag};

/// The tagged value that lists the services that a principal may delegate to.
const DELEGATION_TARGET: i16 = 0x400;
/// OpenLDAP's mdb stores the first part of a DN twice in 511 bytes.
const MAX_RDN_BYTES: usize = 220;
/// How many aliases in a row MIT follows.
const MAX_ALIAS_DEPTH: usize = 10;

/// LDIF being written.
pub struct Ldif<W> {
    output: W,
    realm_dn: String,
    entry: Vec<u8>,
    aliases: Aliases,
}

/// A directory has no entry for an alias: it is a further name in the entry of its target. So the
/// aliases must be known before the first entry is written.
#[derive(Default)]
pub struct Aliases(BTreeMap<PrincipalName, Vec<PrincipalName>>);

impl Aliases {
    /// `links` has the target of every alias, and `is_wanted` picks those to write.
    pub fn new(
        links: &BTreeMap<PrincipalName, PrincipalName>,
        is_wanted: impl Fn(&PrincipalName) -> bool,
    ) -> Self {
        let mut aliases = Self::default();
        for (alias, target) in links.iter().filter(|(alias, _)| is_wanted(alias)) {
            // A chain that is too long, or a circle, ends at an alias, which gets no entry.
            let chain = std::iter::successors(Some(target), |name| links.get(name));
            let end = chain.take(MAX_ALIAS_DEPTH).last().unwrap_or(target);
            aliases.0.entry(end.clone()).or_default().push(alias.clone());
        }
        aliases
    }
}

/// What the schema has no room for in a record, if anything.
pub fn loss(record: &Record) -> Option<&'static str> {
    match record {
        Record::Principal(principal) if !principal.extra_data.is_empty() => Some("extra data"),
        Record::Principal(principal) => (principal.tl(TlData::KADMIN_DATA).is_some()
            && principal.password_history().is_none())
        .then_some("unreadable kadmin data"),
        Record::Policy(policy) => (!policy.tl_data.is_empty()).then_some("policy TL values"),
    }
}

impl<W: Write> Ldif<W> {
    /// Writes the realm's entry below `container`. Without one, it writes a container too, below
    /// the domain that the realm spells. `output` should be buffered.
    pub fn new(
        output: W,
        realm: &[u8],
        container: Option<&str>,
        aliases: Aliases,
    ) -> io::Result<Self> {
        let domain: Vec<_> = realm
            .split(|&byte| byte == b'.')
            .map(|part| format!("dc={}", escape(&part.to_ascii_lowercase())))
            .collect();
        let own_container = format!("cn=krbContainer,{}", domain.join(","));
        let realm_dn = format!("cn={},{}", escape(realm), container.unwrap_or(&own_container));
        let mut ldif =
            Self { output, realm_dn: realm_dn.clone(), entry: b"version: 1\n\n".into(), aliases };
        if container.is_none() {
            ldif.begin(&own_container, &["krbContainer"]).bytes("cn", b"krbContainer").end()?;
        }
        ldif.begin(&realm_dn, &["krbRealmContainer", "krbTicketPolicyAux"])
            .bytes("cn", realm)
            .end()?;
        Ok(ldif)
    }

    /// Which of a principal's names OpenLDAP will refuse its entry for. MIT's schema limits names to
    /// ASCII. Ask before the principal is written.
    pub fn misfit(&self, principal: &Principal) -> Option<&'static str> {
        let name = principal.name.as_bytes();
        let mut aliases = self.aliases.0.get(&principal.name).into_iter().flatten();
        if principal.alias_target().is_some() {
            None
        } else if !name.is_ascii() || name.len() > MAX_RDN_BYTES {
            Some("the name")
        } else {
            aliases
                .any(|alias| !alias.as_bytes().is_ascii())
                .then_some("an alias, and so the whole entry,")
        }
    }

    /// The aliases whose targets have not been written.
    pub fn unplaced_aliases(&self) -> impl Iterator<Item = Principal> {
        let aliases = self.aliases.0.iter();
        aliases
            .flat_map(|(target, names)| names.iter().map(|it| Principal::alias(it.clone(), target)))
    }

    /// Adds a record's entry.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        match record {
            Record::Principal(alias) if alias.alias_target().is_some() => return Ok(()),
            Record::Principal(principal) => self.principal(principal),
            Record::Policy(policy) => self.policy(policy),
        }
        self.end()
    }

    /// Writes nothing for a record, but counts its aliases as placed.
    pub fn pass_over(&mut self, record: &Record) {
        if let Record::Principal(principal) = record
            && principal.alias_target().is_none()
        {
            self.aliases.0.remove(&principal.name);
        }
    }

    /// Gives the output back.
    pub fn finish(self) -> W {
        self.output
    }

    fn principal(&mut self, principal: &Principal) {
        let name = directory_name(principal.name.as_bytes());
        let counters = principal.counters;
        let dn = format!("krbPrincipalName={},{}", escape(&name), self.realm_dn);
        self.begin(&dn, &["krbPrincipal", "krbPrincipalAux", "krbTicketPolicyAux"])
            .bytes("krbPrincipalName", &name);
        if let Some(aliases) = self.aliases.0.remove(&principal.name) {
            for alias in aliases {
                self.bytes("krbPrincipalName", &directory_name(alias.as_bytes()));
            }
            self.bytes("krbCanonicalName", &name);
        }
        self.number("krbTicketFlags", principal.attributes.0.cast_signed());
        self.number("krbMaxTicketLife", principal.max_life)
            .number("krbMaxRenewableAge", principal.max_renewable_life);
        self.time("krbPrincipalExpiration", principal.expiration)
            .time("krbPasswordExpiration", principal.password_expiration);
        self.time("krbLastPwdChange", principal.last_password_change());
        self.time("krbLastSuccessfulAuth", counters.last_success)
            .time("krbLastFailedAuth", counters.last_failed);
        self.number("krbLoginFailedCount", counters.fail_auth_count)
            .time("krbLastAdminUnlock", principal.last_admin_unlock());
        if let Some(policy) = principal.policy() {
            self.bytes("krbPwdPolicyReference", self.policy_dn(&policy).as_bytes());
        }
        let master_key_version = crate::master_key_version(principal).unwrap_or(0);
        for keys in principal.keys.chunk_by(|a, b| a.kvno == b.kvno) {
            self.binary("krbPrincipalKey", &key_set(keys, master_key_version.into()));
        }
        let history = principal.password_history().unwrap_or_default();
        for keys in history.passwords.iter().filter(|keys| !keys.is_empty()) {
            self.binary("krbPwdHistory", &key_set(keys, history.key_version));
        }
        // A directory holds each value once.
        for value in principal.tl_data.iter().collect::<std::collections::BTreeSet<_>>() {
            match value.kind {
                TlData::LAST_PASSWORD_CHANGE | TlData::KADMIN_DATA | TlData::LAST_ADMIN_UNLOCK => {
                    continue;
                }
                DELEGATION_TARGET => self.bytes(
                    "krbAllowedToDelegateTo",
                    value.contents.strip_suffix(&[0]).unwrap_or(&value.contents),
                ),
                kind => self
                    .binary("krbExtraData", &[&kind.to_be_bytes(), &value.contents[..]].concat()),
            };
        }
    }

    fn policy(&mut self, policy: &Policy) {
        self.begin(&self.policy_dn(&policy.name), &["krbPwdPolicy"])
            .bytes("cn", policy.name.as_bytes());
        for (attribute, value) in [
            ("krbMinPwdLife", policy.password_min_life),
            ("krbMaxPwdLife", policy.password_max_life),
            ("krbPwdMinLength", policy.password_min_length),
            ("krbPwdMinDiffChars", policy.password_min_classes),
            ("krbPwdHistoryLength", policy.password_history),
            ("krbPwdMaxFailure", policy.max_failures),
            ("krbPwdFailureCountInterval", policy.failure_interval),
            ("krbPwdLockoutDuration", policy.lockout_duration),
            ("krbPwdAttributes", policy.attributes.0),
            ("krbPwdMaxLife", policy.max_life),
            ("krbPwdMaxRenewableLife", policy.max_renewable_life),
        ] {
            self.number(attribute, value.cast_signed());
        }
        if let Some(keysalts) = &policy.allowed_keysalts {
            self.bytes("krbPwdAllowedKeysalts", keysalts);
        }
    }

    fn policy_dn(&self, name: &PolicyName) -> String {
        format!("cn={},{}", escape(name.as_bytes()), self.realm_dn)
    }

    fn begin(&mut self, dn: &str, classes: &[&str]) -> &mut Self {
        classes.iter().fold(self.bytes("dn", dn.as_bytes()), |ldif, class| {
            ldif.bytes("objectClass", class.as_bytes())
        })
    }

    fn number(&mut self, attribute: &str, number: impl Display) -> &mut Self {
        self.bytes(attribute, number.to_string().as_bytes())
    }

    fn time(&mut self, attribute: &str, time: Timestamp) -> &mut Self {
        if time == Timestamp::NEVER {
            self
        } else {
            self.bytes(attribute, time.to_string().replace(['-', ':', 'T'], "").as_bytes())
        }
    }

    fn bytes(&mut self, attribute: &str, value: &[u8]) -> &mut Self {
        let is_safe = value.iter().all(|byte| (b' '..=b'~').contains(byte))
            && !value.first().is_some_and(|first| b" :<".contains(first))
            && !value.ends_with(b" ");
        if is_safe { self.line(attribute, ": ", value) } else { self.binary(attribute, value) }
    }

    fn binary(&mut self, attribute: &str, value: &[u8]) -> &mut Self {
        self.line(attribute, ":: ", STANDARD.encode(value).as_bytes())
    }

    fn line(&mut self, attribute: &str, separator: &str, value: &[u8]) -> &mut Self {
        for part in [attribute.as_bytes(), separator.as_bytes(), value, b"\n"] {
            self.entry.extend_from_slice(part);
        }
        self
    }

    fn end(&mut self) -> io::Result<()> {
        self.entry.push(b'\n');
        self.output.write_all(&self.entry).inspect(|()| self.entry.clear())
    }
}

/// kldap keeps a name with its other escapes, but with `\@` as a bare `@`.
fn directory_name(name: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    let mut bytes = name.iter().copied();
    while let Some(byte) = bytes.next() {
        let escaped = if byte == b'\\' { bytes.next() } else { None };
        plain.extend((escaped != Some(b'@')).then_some(byte).into_iter().chain(escaped));
    }
    plain
}

/// A value within a DN (RFC 4514), with all but the plainest characters in hex.
fn escape(value: &[u8]) -> String {
    let mut text = String::new();
    for &byte in value {
        if byte.is_ascii_alphanumeric() || b"-._/@".contains(&byte) {
            text.push(byte.into());
        } else {
            text.extend([r"\", &const_hex::encode_upper([byte])]);
        }
    }
    text
}

/// The schema's `KrbKeySet`, in DER. The keys are all of one version.
fn key_set(keys: &[Key], master_key_version: u32) -> Vec<u8> {
    const MAJOR_VERSION: u8 = 1;
    const MINOR_VERSION: u8 = 1;
    let kvno = keys.first().map_or(0, |key| key.kvno);
    yasna::construct_der(|der| {
        der.write_sequence(|set| {
            field(set, 0, |der| der.write_u8(MAJOR_VERSION));
            field(set, 1, |der| der.write_u8(MINOR_VERSION));
            field(set, 2, |der| der.write_u16(kvno));
            field(set, 3, |der| der.write_u32(master_key_version));
            field(set, 4, |der| {
                der.write_sequence_of(|list| {
                    for key in keys {
                        list.next().write_sequence(|fields| write_key(fields, key));
                    }
                });
            });
        });
    })
}

/// Writes the fields of the schema's `KrbKey`: the salt, and then the encrypted key.
fn write_key(fields: &mut DERWriterSeq<'_>, key: &Key) {
    // Releases 1.11 to 1.13 cannot read a key without a salt, so the normal one is spelled out.
    let salt = key.salt.clone().unwrap_or_default();
    field(fields, 0, |der| {
        der.write_sequence(|fields| {
            field(fields, 0, |der| der.write_i16(salt.kind));
            if !salt.contents.is_empty() {
                field(fields, 1, |der| der.write_bytes(&salt.contents));
            }
        });
    });
    field(fields, 1, |der| {
        der.write_sequence(|fields| {
            field(fields, 0, |der| der.write_i16(key.enctype));
            field(fields, 1, |der| der.write_bytes(&key.contents));
        });
    });
}

/// Adds a member with an explicit context tag to a sequence.
fn field(sequence: &mut DERWriterSeq<'_>, tag: u64, write: impl FnOnce(DERWriter<'_>)) {
    sequence.next().write_tagged(Tag::context(tag), write);
}
