//! The likely cause of each common Kerberos failure, and the file to look in.
//!
//! No advice here changes a key. A plain `ktadd` does, and a replica whose own KDC still has the
//! old key can then no longer get the update that would bring it the new one.

use kreplica_dump::PrincipalName;

use crate::sys::{self, Code};
use crate::{Error, Keytab};

const CLOCKS: &str =
    "the hosts' clocks differ by more than clockskew in krb5.conf; set them with NTP";

/// What kind of failure a library's error code stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The KDC has no such client.
    UnknownClient,
    /// The KDC has no such service.
    UnknownService,
    /// A principal is disabled, locked or expired.
    Barred,
    /// The keytab lacks the key, or cannot be read.
    MissingKey,
    /// The keytab has another key than the KDC.
    WrongKey,
    /// The two ends have no encryption type in common.
    Enctype,
    /// The clocks differ.
    Clock,
    /// No KDC answers.
    NoKdc,
    /// No KDC is known for the realm, or the one that answers serves another.
    WrongRealm,
    /// The request was seen before, or the replay cache cannot be used.
    Replay,
    /// Anything else.
    Other,
}

impl Cause {
    pub(crate) fn of(code: Code) -> Self {
        match code {
            sys::CLIENT_UNKNOWN => Self::UnknownClient,
            sys::SERVER_UNKNOWN => Self::UnknownService,
            sys::CLIENT_EXPIRED
            | sys::SERVER_EXPIRED
            | sys::CLIENT_REVOKED
            | sys::SERVER_REVOKED
            | sys::KEY_EXPIRED
            | sys::MUST_USE_USER_TO_USER => Self::Barred,
            sys::NOT_US | sys::NO_KEY | sys::KEYTAB_NOT_FOUND => Self::MissingKey,
            sys::PREAUTH_FAILED
            | sys::BAD_INTEGRITY
            | sys::BAD_KEY_VERSION
            | sys::KEYTAB_VERSION_NOT_FOUND => Self::WrongKey,
            sys::ENCTYPE_UNSUPPORTED | sys::ENCTYPE_NOT_PERMITTED => Self::Enctype,
            sys::SKEW | sys::REPLY_SKEW | sys::TICKET_EXPIRED | sys::TICKET_NOT_YET_VALID => {
                Self::Clock
            }
            sys::KDC_UNREACHABLE | sys::KDC_UNAVAILABLE | sys::REALM_CANNOT_RESOLVE => Self::NoKdc,
            sys::WRONG_REALM | sys::REALM_UNKNOWN => Self::WrongRealm,
            sys::REPEAT => Self::Replay,
            _ => Self::Other,
        }
    }

    /// What to tell a client whose ticket a server refused for this cause.
    pub fn at_server(self) -> Option<&'static str> {
        match self {
            Self::MissingKey | Self::WrongKey => Some(
                "the server's keytab lacks the current key version of that principal, or the \
                 server goes by another name; run `kreplica doctor` there",
            ),
            Self::Clock => Some(CLOCKS),
            Self::Enctype => Some("compare permitted_enctypes in both hosts' krb5.conf"),
            _ => None,
        }
    }
}

impl Keytab<'_> {
    /// How to put a principal's present key in this keytab, on a host that has the current database.
    pub fn advice_on_primary(&self, name: &PrincipalName) -> String {
        format!("run `kadmin.local ktadd -norandkey -k {} {name}`", self.quoted_path())
    }

    /// How to put a principal's present key in this keytab, on any host.
    pub fn advice(&self, name: &PrincipalName) -> String {
        format!(
            "on the primary, run `kadmin.local ktadd -norandkey -k new.keytab {name}`; move \
             new.keytab here, run `printf 'rkt new.keytab\\nwkt \"%s\"\\n' {} | ktutil`, and \
             delete new.keytab",
            self.quoted_path()
        )
    }

    /// What to do about a failure to log in as `client`.
    pub fn remedy(&self, error: &Error, client: &PrincipalName) -> String {
        let file = self.name();
        let realm = String::from_utf8_lossy(&client.realm()).into_owned();
        let lacks_client = !self.entries().is_ok_and(|all| all.iter().any(|key| key.0 == *client));
        match error.cause() {
            Cause::UnknownClient => format!(
                "the KDC that krb5.conf names has no {client}; check the realm and the name in \
                 the keytab {file}"
            ),
            Cause::UnknownService => "the KDC has no such service principal; check the host's \
                 name, and dns_canonicalize_hostname and admin_server in krb5.conf"
                .into(),
            Cause::Barred => {
                "one of the principals is disabled, locked or expired; see kadmin's getprinc".into()
            }
            Cause::Clock => CLOCKS.into(),
            Cause::NoKdc => {
                format!(
                    "no KDC answers; start krb5kdc, and check the kdc lines of {realm} in krb5.conf"
                )
            }
            Cause::WrongRealm => format!(
                "no KDC is known to serve {realm}; check the realm's name and its kdc lines in krb5.conf"
            ),
            _ if lacks_client => {
                format!("the keytab {file} has no key for {client}; {}", self.advice(client))
            }
            Cause::MissingKey | Cause::WrongKey => format!(
                "the keytab {file} has another key version of {client} than the KDC; {}",
                self.advice(client)
            ),
            Cause::Enctype => format!(
                "the keytab {file}, the KDC and permitted_enctypes in krb5.conf have no \
                 encryption type in common"
            ),
            Cause::Replay | Cause::Other => {
                format!("check the keytab {file}, krb5.conf and the KDC's log")
            }
        }
    }

    /// Adds the likely cause to a failure to accept a peer's ticket. The name in such a ticket is
    /// not authenticated, so the advice never repeats it.
    pub(crate) fn explain_refusal(&self, error: Error) -> Error {
        Self::explain_refusal_by(&self.name(), error)
    }

    pub(crate) fn explain_refusal_by(file: &str, error: Error) -> Error {
        let doctor = format!("run `kreplica doctor --keytab {}` here", quoted(file));
        let cause = match error.cause() {
            Cause::MissingKey => format!(
                "the keytab {file} has no key for that ticket, so the peer has another name or \
                 realm for this host; {doctor}"
            ),
            Cause::WrongKey => {
                format!("the keytab {file} has another key version than the peer's KDC; {doctor}")
            }
            Cause::Clock => CLOCKS.into(),
            Cause::Enctype => "compare permitted_enctypes in both hosts' krb5.conf".into(),
            Cause::Replay => "the request is a replay".into(),
            _ => {
                format!("if the peer is one of the realm's KDCs, check the keytab {file}; {doctor}")
            }
        };
        error.explained(|message| format!("{message}; {cause}"))
    }

    /// The keytab's path, quoted for a shell. A prefix such as `FILE:` is left off, because ktutil
    /// would take it for a part of the file's name.
    fn quoted_path(&self) -> String {
        let name = self.name();
        quoted(name.strip_prefix("FILE:").or(name.strip_prefix("WRFILE:")).unwrap_or(&name))
    }
}

/// A word as a shell needs it.
fn quoted(word: &str) -> String {
    if word.chars().all(|c| c.is_ascii_alphanumeric() || "/:._-@+".contains(c)) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
