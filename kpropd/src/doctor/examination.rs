//! The options of an examination.

use std::ffi::OsString;
use std::path::PathBuf;

/// What to examine. Whatever is `None` is found as MIT's programs find it.
#[allow(missing_docs, reason = "the fields are the options of `kreplica doctor`")]
pub struct Examination {
    pub database_name: Option<PathBuf>,
    pub realm: Option<String>,
    pub keytab: Option<OsString>,
    pub kpropd_acl: Option<PathBuf>,
    pub kadm5_acl: Option<PathBuf>,
    pub admin_server: Option<String>,
    pub iprop_principal: Option<String>,
    pub replicas: Vec<String>,
    pub kprop_port: u16,
}
