//! What is found out once, and shared by the checks.

use kreplica_krb5::{Context, KdcConfig, Keytab};
use kreplica_store::Snapshot;

use super::examination::Examination;
use super::kdcs::Kdc;
use super::part::Part;
use crate::monitoring::status::Status;

/// What the checks know about this host.
pub(super) struct Doctor<'a> {
    pub asked: &'a Examination,
    pub context: &'a Context,
    pub config: KdcConfig<'a>,
    pub keytab: Keytab<'a>,
    pub snapshot: Option<Snapshot>,
    pub status: Option<Status>,
    /// The primary's host name.
    pub primary: Option<String>,
    pub has_iprop: bool,
    pub part: Part,
    pub kdcs: Vec<Kdc>,
}
