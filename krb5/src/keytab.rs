use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::ptr::{null, null_mut};

use kreplica_dump::{Key, PrincipalName, Timestamp};

use crate::library::c_string;
use crate::sys::{self, Creds, Data, EncData, Handle, KeytabEntry};
use crate::{Context, Error, Result};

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
        let (name, mut raw) = (name.map(|name| c_string(name.as_bytes())).transpose()?, null_mut());
        // SAFETY: the context is live, and the result is owned by the `Keytab`.
        context.check(unsafe {
            match &name {
                Some(name) => (context.api.krb5_kt_resolve)(context.raw, name.as_ptr(), &mut raw),
                None => (context.api.krb5_kt_default)(context.raw, &mut raw),
            }
        })?;
        Ok(Self { context, raw })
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
        let (expected, names) =
            (self.context.service_name(service, None)?, self.principals_of(service)?);
        match &names[..] {
            [only] => Ok(only.clone()),
            _ if names.contains(&expected) => Ok(expected),
            _ => Err(Error::Unusable(format!(
                "{} has no key for {expected}; add one with kadmin's ktadd",
                self.name()
            ))),
        }
    }

    /// Whether one of its keys, taken as a master key, decrypts a key from the database.
    pub fn decrypts(&self, key: &Key) -> Result<bool> {
        // The first two bytes are the length of the key inside.
        let ciphertext = key.contents.get(2..).unwrap_or_default();
        let mut plain = vec![0u8; ciphertext.len()];
        let outcomes = self.visit(|entry| {
            let input = EncData {
                magic: 0,
                enctype: entry.key.enctype,
                kvno: 0,
                ciphertext: Data::of(ciphertext),
            };
            let mut output =
                Data { magic: 0, length: plain.len() as u32, data: plain.as_mut_ptr().cast() };
            // SAFETY: the library reads the key and the input, and writes within the output's length.
            Ok(unsafe {
                (self.context.api.krb5_c_decrypt)(
                    self.context.raw,
                    &entry.key,
                    0,
                    null(),
                    &input,
                    &mut output,
                )
            } == 0)
        });
        zeroize::Zeroize::zeroize(&mut plain);
        Ok(outcomes?.contains(&true))
    }

    /// Authenticates as `client`, and gets a ticket for `service`, or else a ticket-granting one.
    pub fn log_in(
        &self,
        client: &PrincipalName,
        service: Option<&PrincipalName>,
    ) -> Result<Ticket<'c>> {
        let (context, client) = (self.context, self.context.principal(client.as_bytes())?);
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

    /// Gets a ticket for a service on a host, under its canonical name or else as it is spelled.
    pub fn log_in_at(
        &self,
        client: &PrincipalName,
        service: &str,
        host: &str,
    ) -> Result<Ticket<'c>> {
        let canonical = self.context.service_name(service, Some(host))?;
        let literal =
            PrincipalName::from_parts([service, &host.to_ascii_lowercase()], &canonical.realm());
        let outcome = match self.log_in(client, Some(&canonical)) {
            Err(error) if error.code() == Some(sys::SERVER_UNKNOWN) && literal != canonical => {
                self.log_in(client, Some(&literal))
            }
            outcome => outcome,
        };
        outcome.map_err(|error| {
            Error::Unusable(format!("{client} cannot get a ticket for {canonical}: {error}"))
        })
    }

    fn visit<T>(&self, mut visit: impl FnMut(&KeytabEntry) -> Result<T>) -> Result<Vec<T>> {
        let (Context { api, raw }, mut cursor, mut results) =
            (self.context, null_mut(), Vec::new());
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
    /// How long it is good for.
    pub fn time_left(&self) -> std::time::Duration {
        std::time::Duration::from_secs(
            self.creds.times[2].saturating_sub(Timestamp::now().0).into(),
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
