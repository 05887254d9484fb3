use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::ptr::{null, null_mut};

use kreplica_dump::PrincipalName;

use crate::library::c_string;
use crate::sys::{Creds, Handle};
use crate::{Context, Result};

/// A key table.
pub struct Keytab<'c> {
    pub(crate) context: &'c Context,
    pub(crate) raw: Handle,
}

/// A credential cache in memory, which is destroyed with this value.
pub struct Cache<'c> {
    pub(crate) context: &'c Context,
    pub(crate) raw: Handle,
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

    /// Authenticates as `client`, and gets a ticket for `service`, or else a ticket-granting one.
    pub fn log_in(
        &self,
        client: &PrincipalName,
        service: Option<&PrincipalName>,
    ) -> Result<Cache<'c>> {
        let (context @ Context { api, raw }, client) =
            (self.context, self.context.principal(client.as_bytes())?);
        let service = service.map(|name| c_string(name.as_bytes())).transpose()?;
        let service = service.as_deref().map_or(null(), CStr::as_ptr);
        let mut handle = null_mut();
        // SAFETY: all handles are live. Zeros are a valid empty `Creds`; the library fills it,
        // the cache copies it, and it is freed on every path after that.
        unsafe {
            context.check((api.krb5_cc_new_unique)(
                *raw,
                c"MEMORY".as_ptr(),
                null(),
                &mut handle,
            ))?;
            let cache = Cache { context, raw: handle };
            context.check((api.krb5_cc_initialize)(*raw, cache.raw, client.raw))?;
            let mut creds: Creds = std::mem::zeroed();
            context.check((api.krb5_get_init_creds_keytab)(
                *raw,
                &mut creds,
                client.raw,
                self.raw,
                0,
                service,
                null_mut(),
            ))?;
            let stored = (api.krb5_cc_store_cred)(*raw, cache.raw, &mut creds);
            (api.krb5_free_cred_contents)(*raw, &mut creds);
            context.check(stored).map(|()| cache)
        }
    }
}

impl Drop for Keytab<'_> {
    fn drop(&mut self) {
        // SAFETY: it is ours.
        unsafe { (self.context.api.krb5_kt_close)(self.context.raw, self.raw) };
    }
}

impl Drop for Cache<'_> {
    fn drop(&mut self) {
        // SAFETY: it is ours.
        unsafe { (self.context.api.krb5_cc_destroy)(self.context.raw, self.raw) };
    }
}
