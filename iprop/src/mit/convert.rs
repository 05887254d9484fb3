//! Translates between whole records and MIT's lists of changed attributes.

use kreplica_dump::{Attributes, Principal, PrincipalName, Record, Timestamp, TlData};

use super::wire::messages::{Attribute, MitUpdate, WireName};
use crate::model::{Change, Name, Update};

/// Why an update cannot be applied as it stands. Only a fresh dump has what is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    /// The principal is not here, and the update does not describe all of it.
    #[error("is a partial update of a principal that is not here")]
    Partial,
    /// The update contradicts itself.
    #[error("was not committed, or names two principals")]
    Inconsistent,
    /// The primary leaves a time after January 2038 out of its log.
    #[error("lacks an expiry after 2038, which the stock primary does not log")]
    LateExpiry,
    /// The primary does not log keys whose version is unchanged.
    #[error(
        "changes the master key version without the keys, which the stock primary does not log"
    )]
    ReencryptedKeys,
}

/// What to do about the two things that a stock primary leaves out of its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leniency {
    /// Refuse, so that a full resync is asked for.
    Strict,
    /// A resync did not help, because the primary reused an old dump. Make the record usable: an
    /// expiry becomes the earliest that it can be, and keys stay under their old master key.
    Approximate,
}

impl Unfit {
    /// Whether [`Leniency::Approximate`] would get past it.
    pub fn has_approximation(self) -> bool {
        matches!(self, Self::LateExpiry | Self::ReencryptedKeys)
    }
}

impl MitUpdate {
    /// The principal after this update, or `None` if it is deleted. Local state is ignored.
    pub fn apply(
        &self,
        old: Option<Principal>,
        leniency: Leniency,
    ) -> Result<Option<Principal>, Unfit> {
        if !self.is_committed {
            return Err(Unfit::Inconsistent);
        } else if self.is_deletion {
            return Ok(None);
        }
        let tolerate = |unfit| if leniency == Leniency::Approximate { Ok(()) } else { Err(unfit) };
        let mut principal = match old {
            Some(old) => old,
            None => self.blank_principal(tolerate)?,
        };
        let old_master_key = principal.tl(TlData::MASTER_KEY_VERSION).unwrap_or(&[1, 0]).to_vec();
        let mut modifier = None;
        let mut modified = 0;
        for attribute in &self.attributes {
            match *attribute {
                Attribute::Flags(flags) => principal.attributes = Attributes(flags),
                Attribute::MaxLife(life) => principal.max_life = life.cast_signed(),
                Attribute::MaxRenewableLife(life) => {
                    principal.max_renewable_life = life.cast_signed()
                }
                Attribute::Expiration(time) => principal.expiration = Timestamp(time),
                Attribute::PasswordExpiration(time) => {
                    principal.password_expiration = Timestamp(time)
                }
                Attribute::Principal(ref name) if PrincipalName::from(name) != self.name => {
                    return Err(Unfit::Inconsistent);
                }
                Attribute::Keys(ref keys) => principal.keys.clone_from(keys),
                // `set_tl` puts each new type at the front, so going in reverse keeps the primary's
                // order.
                Attribute::Tagged(ref values) => {
                    for value in values.iter().rev() {
                        principal.set_tl(value.kind, value.contents.clone());
                    }
                }
                Attribute::Length(length) => principal.base_length = length,
                Attribute::Modifier(ref name) => modifier = Some(PrincipalName::from(name)),
                Attribute::ModificationTime(time) => modified = time,
                // The primary sends a zero for a principal that has no such value.
                Attribute::LastPasswordChange(time)
                    if time != principal.last_password_change().0 =>
                {
                    principal.set_last_password_change(Timestamp(time));
                }
                _ => {}
            }
        }
        if let Some(name) = modifier.filter(|_| modified != 0) {
            set_modifier(&mut principal, [&modified.to_le_bytes(), name.as_bytes(), &[0]].concat());
        }
        let is_relabelled =
            principal.tl(TlData::MASTER_KEY_VERSION).is_some_and(|new| new != old_master_key);
        if is_relabelled
            && !principal.keys.is_empty()
            && !self.has(|it| matches!(it, Attribute::Keys(_)))
        {
            tolerate(Unfit::ReencryptedKeys)?;
            principal.set_tl(TlData::MASTER_KEY_VERSION, old_master_key);
        }
        Ok(Some(principal))
    }

    /// Translates an update for a stock replica, if MIT's iprop can express it.
    pub fn express(update: &Update) -> Option<Self> {
        let principal = match &update.change {
            Change::Put(record) => match record.to_record() {
                Ok(Record::Principal(principal)) => Some(principal),
                _ => return None,
            },
            Change::Delete(_) => None,
        };
        let has_no_words = |principal: &Principal| {
            let mut kinds: Vec<_> = principal.tl_data.iter().map(|value| value.kind).collect();
            kinds.sort_unstable();
            !principal.extra_data.is_empty() || kinds.windows(2).any(|pair| pair[0] == pair[1])
        };
        let is_expressible = !update.removes_value && !principal.as_ref().is_some_and(has_no_words);
        Self::describe(update, principal.as_ref()).filter(|_| is_expressible)
    }

    /// Translates as much of a principal's update as MIT's iprop can express. Gives `None` for an
    /// update of a policy.
    pub fn describe(update: &Update, principal: Option<&Principal>) -> Option<Self> {
        let Name::Principal(name) = update.change.name() else { return None };
        Some(Self {
            name: name.clone(),
            position: update.position,
            attributes: principal.map(attributes).unwrap_or_default(),
            is_deletion: principal.is_none(),
            is_committed: true,
        })
    }

    fn has(&self, is_wanted: impl Fn(&Attribute) -> bool) -> bool {
        self.attributes.iter().any(is_wanted)
    }

    /// What a new principal starts from, if this update describes all of one.
    fn blank_principal(
        &self,
        tolerate: impl Fn(Unfit) -> Result<(), Unfit>,
    ) -> Result<Principal, Unfit> {
        let is_whole = self.has(|it| matches!(it, Attribute::Flags(_)))
            && self.has(|it| matches!(it, Attribute::MaxLife(_)))
            && self.has(|it| matches!(it, Attribute::MaxRenewableLife(_)))
            && self.has(|it| matches!(it, Attribute::Keys(_)))
            && self.has(|it| matches!(it, Attribute::Length(_)));
        if !is_whole {
            return Err(Unfit::Partial);
        }
        if !self.has(|it| matches!(it, Attribute::Expiration(_)))
            || !self.has(|it| matches!(it, Attribute::PasswordExpiration(_)))
        {
            tolerate(Unfit::LateExpiry)?;
        }
        let mut principal = Principal::default();
        principal.name = self.name.clone();
        // The primary leaves out an expiry after January 2038, so the earliest such time stands in.
        // If the update has an expiry, that overwrites this one.
        principal.expiration = Timestamp(1 << 31);
        principal.password_expiration = Timestamp(1 << 31);
        Ok(principal)
    }
}

/// Sets the last modifier. If the principal had none, the value goes after kadmin's data, where the
/// primary has it. In another order, the next full resync would find the record changed and send it
/// to every replica below.
fn set_modifier(principal: &mut Principal, contents: Vec<u8>) {
    let is_new = principal.tl(TlData::LAST_MODIFIER).is_none();
    principal.set_tl(TlData::LAST_MODIFIER, contents);
    if let Some(place) = principal
        .tl_data
        .iter()
        .position(|value| value.kind == TlData::KADMIN_DATA)
        .filter(|_| is_new)
    {
        principal.tl_data[..=place].rotate_left(1);
    }
}

fn attributes(principal: &Principal) -> Vec<Attribute> {
    let mut attributes = vec![
        Attribute::Flags(principal.attributes.0),
        Attribute::MaxLife(principal.max_life.cast_unsigned()),
        Attribute::MaxRenewableLife(principal.max_renewable_life.cast_unsigned()),
        Attribute::Expiration(principal.expiration.0),
        Attribute::PasswordExpiration(principal.password_expiration.0),
        Attribute::Principal(WireName::from(&principal.name)),
        Attribute::Keys(principal.keys.clone()),
    ];
    // The last modifier and the last password change travel as attributes of their own, unless
    // their bytes do not fit those attributes.
    let mut tagged = principal.tl_data.clone();
    if let time @ 1.. = principal.last_password_change().0 {
        attributes.push(Attribute::LastPasswordChange(time));
        tagged.retain(|value| value.kind != TlData::LAST_PASSWORD_CHANGE);
    }
    if let Some((Timestamp(time @ 1..), name)) = principal.last_modification() {
        attributes.extend([
            Attribute::Modifier(WireName::from(&name)),
            Attribute::ModificationTime(time),
        ]);
        tagged.retain(|value| value.kind != TlData::LAST_MODIFIER);
    }
    attributes.extend((!tagged.is_empty()).then_some(Attribute::Tagged(tagged)));
    attributes.push(Attribute::Length(principal.base_length));
    attributes
}
