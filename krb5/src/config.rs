use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::{Context, Error, Result};

/// The folders that a build of MIT Kerberos has its defaults in.
#[derive(Clone, Copy)]
pub struct Layout {
    /// Holds `kdc.conf`, the ACLs and the stash file.
    pub settings: &'static str,
    /// Holds the database, and kprop's dump.
    pub data: &'static str,
}

impl Layout {
    const DEBIAN: Self = Self { settings: "/etc/krb5kdc", data: "/var/lib/krb5kdc" };

    /// MIT's folders are chosen when it is built, so this is the first known layout that exists.
    pub fn of_this_host() -> Self {
        let single = |folder| Self { settings: folder, data: folder };
        let known = [
            Self::DEBIAN,
            single("/var/kerberos/krb5kdc"),
            single("/var/lib/kerberos/krb5kdc"),
            single("/var/lib/krb5kdc"),
            single("/usr/local/var/krb5kdc"),
        ];
        known.into_iter().find(|layout| Path::new(layout.settings).is_dir()).unwrap_or(Self::DEBIAN)
    }
}

/// One realm's settings in `kdc.conf` and `krb5.conf`, looked up as MIT's programs look them up.
pub struct KdcConfig<'c> {
    context: &'c Context,
    realm: String,
    /// The realm's section of `[dbmodules]`.
    module: String,
}

/// A setting that MIT's admin libraries replace with its default if they cannot read it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Setting<T> {
    /// It is not set.
    Absent,
    /// It has this value.
    Is(T),
    /// It is set to this text, which means nothing to MIT.
    Unreadable(String),
}

impl<'c> KdcConfig<'c> {
    /// The settings of the context's realm.
    pub fn of(context: &'c Context) -> Result<Self> {
        let realm = context.realm()?;
        let mut config = Self { context, module: realm.clone(), realm };
        if let Some(module) = config.first(&["realms", &config.realm, "database_module"])?.map(text)
        {
            config.module = module;
        }
        Ok(config)
    }

    /// The realm.
    pub fn realm(&self) -> &str {
        &self.realm
    }

    /// The name of the realm's section of `[dbmodules]`.
    pub fn module(&self) -> &str {
        &self.module
    }

    /// `database_name`, or db2's default.
    pub fn database_name(&self) -> Result<PathBuf> {
        let in_module = self.first(&["dbmodules", &self.module, "database_name"])?;
        if let Some(name) = in_module.or(self.first(&["realms", &self.realm, "database_name"])?) {
            return Ok(path(name));
        }
        // A mistyped realm must not lead to another realm's database.
        if !self.is_mentioned()? {
            return Err(Error::Unusable(format!(
                "neither kdc.conf nor krb5.conf has the realm {}, so it has no database_name",
                self.realm
            )));
        }
        Ok(Path::new(Layout::of_this_host().data).join("principal"))
    }

    /// `key_stash_file`, or MIT's default.
    pub fn stash_file(&self) -> Result<PathBuf> {
        let default =
            || Path::new(Layout::of_this_host().settings).join(format!(".k5.{}", self.realm));
        let Some(name) = self.realm_path("key_stash_file")? else { return Ok(default()) };
        // MIT opens it as a keytab, whose name may start with its type.
        let name = name.into_os_string().into_vec();
        let plain = name.strip_prefix(b"FILE:").or(name.strip_prefix(b"WRFILE:"));
        Ok(path(plain.unwrap_or(&name).into()))
    }

    /// The name of the realm's database module, however `db_library` spells it.
    pub fn library(&self) -> Result<String> {
        Ok(self.module_text("db_library")?.map_or("db2".into(), |it| library_name(&it).into()))
    }

    /// A setting of the realm's section of `[dbmodules]`.
    pub fn module_text(&self, name: &str) -> Result<Option<String>> {
        Ok(self.first(&["dbmodules", &self.module, name])?.map(text))
    }

    /// A setting of that section that is true or false. As with db2, any other value is an error.
    pub fn module_flag(&self, name: &str) -> Result<bool> {
        let Some(value) = self.module_text(name)? else { return Ok(false) };
        flag(&value).ok_or_else(|| {
            Error::Unusable(format!(
                "kdc.conf: {name} is {value:?}; set it to true or false, with nothing after it"
            ))
        })
    }

    /// A setting of the realm's section of `[realms]`. MIT's admin libraries take the last value
    /// of one that is repeated, where its database layer takes the first.
    pub fn realm_text(&self, name: &str) -> Result<Option<String>> {
        Ok(self.context.settings(&["realms", &self.realm, name])?.pop().map(text))
    }

    /// A setting of that section that is true or false.
    pub fn realm_flag(&self, name: &str) -> Result<Setting<bool>> {
        self.realm_setting(name, flag)
    }

    /// A setting of that section that is a port. Whatever follows the digits is ignored.
    pub fn realm_port(&self, name: &str) -> Result<Setting<u16>> {
        self.realm_setting(name, leading_port)
    }

    /// A setting of that section that is a duration, in seconds.
    pub fn realm_seconds(&self, name: &str) -> Result<Setting<u32>> {
        self.realm_setting(name, |value| self.context.duration(value)?.try_into().ok())
    }

    /// A setting of that section that names a file.
    pub fn realm_path(&self, name: &str) -> Result<Option<PathBuf>> {
        Ok(self.context.settings(&["realms", &self.realm, name])?.pop().map(path))
    }

    fn realm_setting<T>(&self, name: &str, read: impl Fn(&str) -> Option<T>) -> Result<Setting<T>> {
        let Some(value) = self.realm_text(name)? else { return Ok(Setting::Absent) };
        Ok(read(&value).map_or(Setting::Unreadable(value), Setting::Is))
    }

    fn is_mentioned(&self) -> Result<bool> {
        let mut realms = self.context.settings(&["libdefaults", "default_realm"])?;
        realms.extend(self.context.subsections("realms")?);
        realms.extend(self.context.subsections("dbmodules")?);
        Ok(realms.iter().any(|realm| realm == self.realm.as_bytes()))
    }

    fn first(&self, path: &[&str]) -> Result<Option<Vec<u8>>> {
        Ok(self.context.settings(path)?.into_iter().next())
    }
}

/// MIT looks for a module's file with and without its ending, in its folders of modules.
pub fn library_name(value: &str) -> &str {
    let file = value.strip_prefix("./").unwrap_or(value);
    file.strip_suffix(".so").unwrap_or(file)
}

/// The port at the start of a text, as C's `atoi` finds it.
pub fn leading_port(text: &str) -> Option<u16> {
    let text = text.trim_start();
    let digits = text.strip_prefix('+').unwrap_or(text).split(|c: char| !c.is_ascii_digit()).next();
    digits?.parse().ok().filter(|&port| port != 0)
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into()
}

fn path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

pub(crate) fn flag(value: &str) -> Option<bool> {
    match value.to_ascii_lowercase().as_str() {
        "y" | "yes" | "t" | "true" | "1" | "on" => Some(true),
        "n" | "no" | "f" | "false" | "nil" | "0" | "off" => Some(false),
        _ => None,
    }
}
