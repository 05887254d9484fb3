use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use crate::{Context, Error, Result};

/// One realm's settings in `kdc.conf` and `krb5.conf`, looked up as MIT's programs look them up.
pub struct KdcConfig<'c> {
    context: &'c Context,
    realm: String,
    /// The realm's section of `[dbmodules]`.
    module: String,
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

    /// `database_name`. MIT's default is chosen when it is built, so none is guessed here.
    pub fn database_name(&self) -> Result<PathBuf> {
        let in_module = self.first(&["dbmodules", &self.module, "database_name"])?;
        let name = in_module.or(self.first(&["realms", &self.realm, "database_name"])?).map(path);
        name.ok_or_else(|| {
            Error::Unusable(format!("kdc.conf sets no database_name for the realm {}", self.realm))
        })
    }

    /// A setting of the realm's section of `[dbmodules]`.
    fn module_text(&self, name: &str) -> Result<Option<String>> {
        Ok(self.first(&["dbmodules", &self.module, name])?.map(text))
    }

    /// A setting of that section that is true or false.
    pub fn module_flag(&self, name: &str) -> Result<bool> {
        flag(name, self.module_text(name)?)
    }

    /// A setting of the realm's section of `[realms]`. MIT's admin libraries take the last value
    /// of one that is repeated, where its database layer takes the first.
    pub fn realm_text(&self, name: &str) -> Result<Option<String>> {
        Ok(self.context.settings(&["realms", &self.realm, name])?.pop().map(text))
    }

    /// A setting of that section that is true or false.
    pub fn realm_flag(&self, name: &str) -> Result<bool> {
        flag(name, self.realm_text(name)?)
    }

    /// A setting of that section that names a file.
    pub fn realm_path(&self, name: &str) -> Result<Option<PathBuf>> {
        Ok(self.context.settings(&["realms", &self.realm, name])?.pop().map(path))
    }

    fn first(&self, path: &[&str]) -> Result<Option<Vec<u8>>> {
        Ok(self.context.settings(path)?.into_iter().next())
    }
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into()
}

fn path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

fn flag(name: &str, value: Option<String>) -> Result<bool> {
    match value.map(|value| value.to_ascii_lowercase()).as_deref() {
        Some("y" | "yes" | "t" | "true" | "1" | "on") => Ok(true),
        Some("n" | "no" | "f" | "false" | "nil" | "0" | "off") | None => Ok(false),
        Some(other) => {
            Err(Error::Unusable(format!("kdc.conf: {name} is {other:?}; set it to true or false")))
        }
    }
}
