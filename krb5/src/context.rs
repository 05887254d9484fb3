use std::ffi::{CStr, c_char, c_void};
use std::mem::ManuallyDrop;
use std::path::Path;
use std::ptr::{null, null_mut};

use kreplica_dump::{Escaped, PrincipalName};

use crate::library::c_string;
use crate::sys::{self, Code, Data, Handle, Krb5};
use crate::{Error, Result};

/// A `krb5_context`. It, and whatever is made from it, stays on one thread.
pub struct Context {
    pub(crate) api: &'static Krb5,
    pub(crate) raw: Handle,
}

impl Context {
    /// A context that reads `kdc.conf` and `krb5.conf`, for a realm or the default one.
    pub fn new(realm: Option<&str>) -> Result<Self> {
        // SAFETY: a null profile means the default files.
        unsafe { Self::of_profile(null_mut(), realm) }
    }

    /// A context that reads this file in the place of `kdc.conf`.
    pub fn with_kdc_conf(path: &Path, realm: &str) -> Result<Self> {
        let api = Krb5::get()?;
        let mut files = path.as_os_str().to_owned();
        files.push(":");
        files.push(std::env::var_os("KRB5_CONFIG").unwrap_or_else(|| "/etc/krb5.conf".into()));
        let files = c_string(files.as_encoded_bytes())?;
        let mut profile = null_mut();
        // SAFETY: on success `profile` is ours. The context takes a copy, and ours is released.
        unsafe {
            if (api.profile_init_path)(files.as_ptr(), &mut profile) != 0 {
                return Err(Error::Unusable(
                    "MIT's library cannot read the edited kdc.conf".into(),
                ));
            }
            let context = Self::of_profile(profile, Some(realm));
            (api.profile_release)(profile);
            context
        }
    }

    /// # Safety
    /// `profile` is live, or null.
    unsafe fn of_profile(profile: Handle, realm: Option<&str>) -> Result<Self> {
        let mut context = Self { api: Krb5::get()?, raw: null_mut() };
        // SAFETY: the caller vouches for the profile; the output pointer is valid.
        let code = unsafe {
            (context.api.krb5_init_context_profile)(
                profile,
                sys::INIT_CONTEXT_KDC,
                &mut context.raw,
            )
        };
        context.check(code).map_err(|error| Error::Configuration(error.into()))?;
        if let Some(realm) = realm {
            let realm = c_string(realm)?;
            // SAFETY: the context is live, and the library copies the string.
            context.check(unsafe {
                (context.api.krb5_set_default_realm)(context.raw, realm.as_ptr())
            })?;
        }
        Ok(context)
    }

    /// A context that belongs to a C caller.
    ///
    /// # Safety
    /// `raw` is a live `krb5_context` that no other thread uses while the result exists.
    pub unsafe fn borrow(raw: *mut c_void) -> Result<ManuallyDrop<Self>> {
        Ok(ManuallyDrop::new(Self { api: Krb5::get()?, raw }))
    }

    /// The realm that it was made for.
    pub fn realm(&self) -> Result<String> {
        let mut realm = null_mut();
        // SAFETY: on success `realm` is a C string of ours, which is copied and then freed.
        unsafe {
            self.check((self.api.krb5_get_default_realm)(self.raw, &mut realm)).map_err(
                |error| {
                    error.explained(|message| {
                        format!("{message}; set default_realm in krb5.conf, or give -r")
                    })
                },
            )?;
            let text = CStr::from_ptr(realm).to_string_lossy().into_owned();
            (self.api.krb5_free_default_realm)(self.raw, realm);
            Ok(text)
        }
    }

    /// The values of a setting, such as `["realms", REALM, "kdc"]`.
    pub fn settings(&self, path: &[&str]) -> Result<Vec<Vec<u8>>> {
        self.list(self.api.profile_get_values, path)
    }

    /// The names of the parts of a section, such as the realms in `[realms]`.
    pub(crate) fn subsections(&self, section: &str) -> Result<Vec<Vec<u8>>> {
        self.list(self.api.profile_get_subsection_names, &[section])
    }

    /// A setting of `[libdefaults]`.
    pub(crate) fn library_setting(&self, name: &str) -> Result<Option<String>> {
        let values = self.settings(&["libdefaults", name])?;
        Ok(values.first().map(|value| String::from_utf8_lossy(value).into()))
    }

    fn list(&self, function: sys::ProfileList, path: &[&str]) -> Result<Vec<Vec<u8>>> {
        let names = path.iter().map(|&name| c_string(name)).collect::<Result<Vec<_>>>()?;
        let names: Vec<_> = names.iter().map(|name| name.as_ptr()).chain([null()]).collect();
        let mut profile = null_mut();
        let mut list = null_mut();
        let mut values = Vec::new();
        // SAFETY: `names` ends in null. On success `list` has C strings up to a null, which are
        // copied before it is freed. The profile is our own copy.
        unsafe {
            self.check((self.api.krb5_get_profile)(self.raw, &mut profile))?;
            if function(profile, names.as_ptr(), &mut list) == 0 && !list.is_null() {
                let texts = (0..).map(|index| *list.add(index)).take_while(|text| !text.is_null());
                values.extend(texts.map(|text| CStr::from_ptr(text).to_bytes().to_vec()));
                (self.api.profile_free_list)(list);
            }
            (self.api.profile_release)(profile);
        }
        Ok(values)
    }

    /// A host name as `krb5.conf` expands it.
    pub(crate) fn expand_host(&self, host: &str) -> Result<String> {
        let host = c_string(host)?;
        let mut expanded = null_mut();
        // SAFETY: on success `expanded` is a C string of ours, which is copied and then freed.
        unsafe {
            self.check((self.api.krb5_expand_hostname)(self.raw, host.as_ptr(), &mut expanded))?;
            let host = CStr::from_ptr(expanded).to_string_lossy().into_owned();
            (self.api.krb5_free_string)(self.raw, expanded);
            Ok(host)
        }
    }

    /// Fails unless a ticket's server is `SERVICE/HOST` of this realm. A keytab may hold the keys
    /// of other services and realms too.
    pub fn require_service(&self, server: &PrincipalName, service: &str) -> Result<()> {
        let realm = self.realm()?;
        let fault = if server.host_of(service).is_none() {
            format!("which is not a {service}/ principal")
        } else if server.realm() != realm.as_bytes() {
            format!(
                "which is in another realm than {realm}; check the peer's port, and -r or \
                 default_realm in krb5.conf at both ends"
            )
        } else {
            return Ok(());
        };
        Err(Error::Unusable(format!("its ticket is for {server}, {fault}")))
    }

    /// A duration in seconds, as MIT reads it.
    pub(crate) fn duration(&self, text: &str) -> Option<i32> {
        self.number(self.api.krb5_string_to_deltat, text.as_bytes())
    }

    /// The number of an encryption type.
    pub fn enctype(&self, name: &str) -> Option<i32> {
        self.number(self.api.krb5_string_to_enctype, name.as_bytes())
    }

    /// How far apart two clocks may be, in seconds, and never less than libkrb5 allows.
    ///
    /// The setting is documented as a duration, but MIT 1.20 reads a plain integer and takes
    /// anything else, such as `2m`, for 300. This is the larger of the two readings.
    pub fn clock_skew(&self) -> Result<u32> {
        let duration = self.library_setting("clockskew")?.and_then(|text| self.duration(&text));
        Ok(self.enforced_clock_skew()?.max(duration.map_or(0, i32::unsigned_abs)))
    }

    /// How far apart libkrb5 lets two clocks be, in seconds.
    pub fn enforced_clock_skew(&self) -> Result<u32> {
        let integer = self.library_setting("clockskew")?.and_then(|text| text.trim().parse().ok());
        Ok(integer.map_or(300, i32::unsigned_abs))
    }

    fn number(
        &self,
        parse: unsafe extern "C" fn(*const c_char, *mut i32) -> Code,
        text: &[u8],
    ) -> Option<i32> {
        let text = c_string(text).ok()?;
        let mut number = 0;
        // SAFETY: it only reads the string.
        (unsafe { parse(text.as_ptr(), &mut number) } == 0).then_some(number)
    }

    /// Reads a name. One without a realm is in this context's.
    pub fn principal(&self, name: impl AsRef<[u8]>) -> Result<Principal<'_>> {
        let name = c_string(name.as_ref())?;
        let mut raw = null_mut();
        // SAFETY: the context is live, and the result is owned by the `Principal`.
        self.check(unsafe { (self.api.krb5_parse_name)(self.raw, name.as_ptr(), &mut raw) })?;
        Ok(Principal { context: self, raw })
    }

    /// The name of a C principal.
    ///
    /// # Safety
    /// `principal` is null or a valid `krb5_principal`.
    pub unsafe fn name_of(&self, principal: *const c_void) -> Result<PrincipalName> {
        let mut text = null_mut();
        // SAFETY: the library refuses a null principal and only reads another. On success `text`
        // is a C string of ours, which is copied and then freed.
        unsafe {
            self.check((self.api.krb5_unparse_name)(self.raw, principal.cast_mut(), &mut text))?;
            let name = PrincipalName::parse(CStr::from_ptr(text).to_bytes());
            (self.api.krb5_free_unparsed_name)(self.raw, text);
            name.map_err(Error::Name)
        }
    }

    /// Takes charge of a C principal.
    ///
    /// # Safety
    /// `raw` is null or a `krb5_principal` that nothing else will use or free.
    pub unsafe fn adopt_principal(&self, raw: *mut c_void) -> Principal<'_> {
        Principal { context: self, raw }
    }

    /// Gives the words that the host program will show for an error code.
    pub fn set_error_message(&self, code: i32, message: &str) {
        let message = c_string(message.replace('\0', " ")).unwrap_or_default();
        // SAFETY: the format takes exactly one C string.
        unsafe {
            (self.api.krb5_set_error_message)(self.raw, code, c"%s".as_ptr(), message.as_ptr())
        };
    }

    /// Tells libkdb5 that a module has the database open, which kadmind's key lookups check.
    pub fn mark_database_open(&self) -> Result<()> {
        // SAFETY: the context is live. Only the module that sets this pointer ever follows it.
        self.check(unsafe {
            (sys::Kdb5::get()?.krb5_db_set_context)(self.raw, std::ptr::dangling_mut())
        })
    }

    /// Writes a line where the host program writes its own: its log, or standard error.
    pub fn log_to_host(message: &str) {
        if let (Ok(api), Ok(message)) = (Krb5::get(), c_string(message)) {
            // SAFETY: the format takes exactly one C string.
            unsafe { (api.com_err)(c"kreplica".as_ptr(), 0, c"%s".as_ptr(), message.as_ptr()) };
        }
    }

    /// Makes a call that fills a `krb5_data` only on success, and takes the bytes.
    pub(crate) fn output(&self, call: impl FnOnce(*mut Data) -> Code) -> Result<Vec<u8>> {
        let mut data = Data::of(&[]);
        self.check(call(&mut data))?;
        // SAFETY: the contents are ours, and are copied before they are freed.
        unsafe {
            let bytes = data.to_vec();
            (self.api.krb5_free_data_contents)(self.raw, &mut data);
            Ok(bytes)
        }
    }

    pub(crate) fn check(&self, code: Code) -> Result<()> {
        if code == 0 {
            return Ok(());
        }
        // SAFETY: the context is live or null, either of which is allowed. The result is always
        // a C string, which is copied and then freed.
        unsafe {
            let text = (self.api.krb5_get_error_message)(self.raw, code);
            let message = Escaped(CStr::from_ptr(text).to_bytes()).to_string();
            (self.api.krb5_free_error_message)(self.raw, text);
            Err(Error::Library { code, message })
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: it is ours or null, and all that was made from it borrowed it and is gone.
        unsafe { (self.api.krb5_free_context)(self.raw) };
    }
}

/// A `krb5_principal`.
pub struct Principal<'c> {
    context: &'c Context,
    pub(crate) raw: Handle,
}

impl Principal<'_> {
    /// Its name.
    pub fn name(&self) -> Result<PrincipalName> {
        // SAFETY: the principal is ours.
        unsafe { self.context.name_of(self.raw) }
    }

    /// Hands it to a C caller, who will free it.
    pub fn into_raw(self) -> *mut c_void {
        ManuallyDrop::new(self).raw
    }
}

impl Drop for Principal<'_> {
    fn drop(&mut self) {
        // SAFETY: it is ours or null.
        unsafe { (self.context.api.krb5_free_principal)(self.context.raw, self.raw) };
    }
}
