use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::ptr::{null, null_mut};

use kreplica_dump::{PrincipalName, Timestamp};

use crate::library::c_string;
use crate::sys::{self, Creds, Data, Handle, KeytabEntry};
use crate::{Cause, Context, Error, Result};

/// A key table.
pub struct Keytab<'c> {
    pub(crate) context: &'c Context,
    pub(crate) raw: Handle,
}

/// A ticket and its session key.
pub struct Ticket<'c> {
    pub(crate) context: &'c Context,
    pub(crate) creds: Creds,
}

impl<'c> Keytab<'c> {
    /// The keytab of this name, or the system's default. It is not read yet.
    pub fn open(context: &'c Context, name: Option<&OsStr>) -> Result<Self> {
        let name = name.map(|name| c_string(name.as_bytes())).transpose()?;
        let mut raw = null_mut();
        // SAFETY: the context is live, and the result is owned by the `Keytab`.
        context.check(unsafe {
            match &name {
                Some(name) => (context.api.krb5_kt_resolve)(context.raw, name.as_ptr(), &mut raw),
                None => (context.api.krb5_kt_default)(context.raw, &mut raw),
            }
        })?;
        Ok(Self { context, raw })
    }

    /// The context that it was opened in.
    pub fn context(&self) -> &'c Context {
        self.context
    }

    /// Its name, such as `FILE:/etc/krb5.keytab`.
    pub fn name(&self) -> String {
        let mut name = [0u8; 4096];
        // SAFETY: the library writes at most the given length, which leaves a final NUL.
        unsafe {
            (self.context.api.krb5_kt_get_name)(
                self.context.raw,
                self.raw,
                name.as_mut_ptr().cast(),
                4095,
            )
        };
        CStr::from_bytes_until_nul(&name).unwrap_or_default().to_string_lossy().into()
    }

    /// The principal and key version of each entry.
    pub fn entries(&self) -> Result<Vec<(PrincipalName, u32)>> {
        // SAFETY: the entry's principal is valid while it is visited.
        self.visit(|entry| Ok((unsafe { self.context.name_of(entry.principal) }?, entry.vno)))
            .map_err(|error| {
                error.explained(|message| {
                    format!("cannot read the keytab {}: {message}", self.name())
                })
            })
    }

    /// The principals of a service, such as `host`, in the context's realm.
    pub fn principals_of(&self, service: &str) -> Result<Vec<PrincipalName>> {
        let realm = self.context.realm()?;
        let mut names: Vec<_> = self.entries()?.into_iter().map(|(name, _)| name).collect();
        names.retain(|name| name.host_of(service).is_some() && name.realm() == realm.as_bytes());
        names.sort();
        names.dedup();
        Ok(names)
    }

    /// This host's principal for a service: the one that has the host's name, or else the only one.
    pub fn own_principal(&self, service: &str) -> Result<PrincipalName> {
        let expected = self.context.own_names(service)?;
        let held = self.principals_of(service);
        let names = held.as_deref().unwrap_or_default();
        match (expected.iter().find(|name| names.contains(name)), names) {
            (Some(name), _) | (None, [name]) => Ok(name.clone()),
            _ => Err(self.lacks(&expected[0])),
        }
    }

    /// Fails unless it has a key of a service in the context's realm. `expected` is the usual one.
    pub fn require_any(&self, service: &str, expected: &PrincipalName) -> Result<()> {
        let has_one = self.principals_of(service).is_ok_and(|names| !names.is_empty());
        if has_one { Ok(()) } else { Err(self.lacks(expected)) }
    }

    fn lacks(&self, name: &PrincipalName) -> Error {
        let advice = self.advice(name);
        match self.entries() {
            Ok(_) => Error::Unusable(format!(
                "the keytab {} has no key for {name}; {advice}",
                self.name()
            )),
            Err(error) => Error::UnreadableKeytab { cause: error.into(), advice },
        }
    }

    /// Authenticates as `client`, and gets a ticket for `service`, or else a ticket-granting one.
    pub fn log_in(
        &self,
        client: &PrincipalName,
        service: Option<&PrincipalName>,
    ) -> Result<Ticket<'c>> {
        let context = self.context;
        let client = self.context.principal(client.as_bytes())?;
        let service = service.map(|name| c_string(name.as_bytes())).transpose()?;
        let service = service.as_deref().map_or(null(), CStr::as_ptr);
        // SAFETY: all handles are live. Zeros are a valid empty `Creds`, which the library fills
        // only on success, and which the `Ticket` frees.
        unsafe {
            let mut ticket = Ticket { context, creds: std::mem::zeroed() };
            let get = context.api.krb5_get_init_creds_keytab;
            context.check(get(
                context.raw,
                &mut ticket.creds,
                client.raw,
                self.raw,
                0,
                service,
                null_mut(),
            ))?;
            Ok(ticket)
        }
    }

    /// Gets a ticket for the first of `services` that the KDC has. An error says what to do.
    pub fn log_in_at(
        &self,
        client: &PrincipalName,
        services: &[PrincipalName],
    ) -> Result<Ticket<'c>> {
        let mut first_failure = None;
        for service in services {
            let error = match self.log_in(client, Some(service)) {
                Ok(ticket) => return Ok(ticket),
                Err(error) => error,
            };
            let remedy = self.remedy(&error, client);
            let error = error.explained(|message| {
                format!("{client} cannot get a ticket for {service}: {message}; {remedy}")
            });
            if error.cause() != Cause::UnknownService {
                return Err(error);
            }
            first_failure.get_or_insert(error);
        }
        Err(first_failure.unwrap_or_else(|| Error::Unusable("no service is named".into())))
    }

    /// Authenticates as `client` at one KDC, which `ask` sends each request to.
    pub fn try_key(
        &self,
        client: &PrincipalName,
        mut ask: impl FnMut(&[u8]) -> std::io::Result<Vec<u8>>,
    ) -> Result<()> {
        let context @ Context { api, raw } = self.context;
        let client = context.principal(client.as_bytes())?;
        let mut state = null_mut();
        // SAFETY: the state lives between its init and its free, as do the client and the keytab.
        // Each step only reads the reply, and gives a request and a realm that are both ours.
        unsafe {
            let init = api.krb5_init_creds_init;
            context.check(init(*raw, client.raw, null(), null(), 0, null(), &mut state))?;
            let mut exchange = || {
                context.check((api.krb5_init_creds_set_keytab)(*raw, state, self.raw))?;
                let mut reply = Vec::new();
                loop {
                    let mut realm = Data::of(&[]);
                    let mut flags = 0;
                    let request = context.output(|out| {
                        let step = api.krb5_init_creds_step;
                        step(*raw, state, &Data::of(&reply), out, &mut realm, &mut flags)
                    });
                    (api.krb5_free_data_contents)(*raw, &mut realm);
                    let request = request?;
                    if flags & sys::STEP_CONTINUE == 0 {
                        return Ok(());
                    }
                    reply = ask(&request).map_err(|error| Error::KdcUnreachable(error.into()))?;
                }
            };
            let outcome = exchange();
            (api.krb5_init_creds_free)(*raw, state);
            outcome
        }
    }

    pub(crate) fn visit<T>(
        &self,
        mut visit: impl FnMut(&KeytabEntry) -> Result<T>,
    ) -> Result<Vec<T>> {
        let Context { api, raw } = self.context;
        let mut cursor = null_mut();
        let mut results = Vec::new();
        // SAFETY: the cursor is used only between its start and its end. Each entry that the
        // library fills is freed, which wipes its key.
        unsafe {
            self.context.check((api.krb5_kt_start_seq_get)(*raw, self.raw, &mut cursor))?;
            let mut entry: KeytabEntry = std::mem::zeroed();
            let end = loop {
                match (api.krb5_kt_next_entry)(*raw, self.raw, &mut entry, &mut cursor) {
                    0 => results.push(visit(&entry)),
                    sys::KEYTAB_END => break Ok(()),
                    code => break self.context.check(code),
                }
                (api.krb5_free_keytab_entry_contents)(*raw, &mut entry);
            };
            (api.krb5_kt_end_seq_get)(*raw, self.raw, &mut cursor);
            end.and_then(|()| results.into_iter().collect())
        }
    }
}

impl Ticket<'_> {
    /// The service that it is for.
    pub fn server(&self) -> Result<PrincipalName> {
        // SAFETY: the principal is the ticket's own.
        unsafe { self.context.name_of(self.creds.server) }
    }

    /// The encryption type of the service's key that seals it.
    pub fn enctype(&self) -> Result<i32> {
        let Context { api, raw } = self.context;
        let mut decoded = null_mut();
        // SAFETY: the library only reads the ticket. On success the result is ours, and is read
        // and then freed.
        unsafe {
            self.context.check((api.krb5_decode_ticket)(&self.creds.ticket, &mut decoded))?;
            let enctype = (*decoded).enc_part.enctype;
            (api.krb5_free_ticket)(*raw, decoded);
            Ok(enctype)
        }
    }

    /// How long it is good for.
    pub fn time_left(&self) -> std::time::Duration {
        std::time::Duration::from_secs(
            self.creds.times.endtime.saturating_sub(Timestamp::now().0).into(),
        )
    }
}

impl Drop for Keytab<'_> {
    fn drop(&mut self) {
        // SAFETY: it is ours.
        unsafe { (self.context.api.krb5_kt_close)(self.context.raw, self.raw) };
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        // SAFETY: its contents are ours or empty.
        unsafe { (self.context.api.krb5_free_cred_contents)(self.context.raw, &mut self.creds) };
    }
}
