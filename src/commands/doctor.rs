use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use kreplica_kpropd::doctor::{Examination, Verdict};

use crate::database::Database;
use crate::report::{Outcome, say};

/// Check this host's keytab, ACLs, stash file, services, clock and links
///
/// It gives the fix for each fault, and exits 1 if it finds one. It changes nothing. On a member of
/// a cluster, it also shows the members, the in-sync set and the state of etcd. Give it the
/// same -s, -a, -A and --iprop-principal as this host's kpropd.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Check this host
  kreplica doctor
  # On a primary, also check the way to a stock replica
  kreplica doctor --replica kdc2.example.com")]
pub struct Doctor {
    #[command(flatten)]
    database: Database,
    /// The keytab that replication uses [default: the system's]
    #[arg(short = 's', long, value_name = "FILE")]
    keytab: Option<OsString>,
    /// The ACL of the principals that may push dumps to this host [default: kpropd.acl beside kdc.conf]
    #[arg(short = 'a', long, value_name = "FILE")]
    kpropd_acl: Option<PathBuf>,
    /// The ACL of the principals that may poll this host by iprop [default: the realm's acl_file]
    #[arg(long, value_name = "FILE")]
    kadm5_acl: Option<PathBuf>,
    /// The primary that this host's kpropd polls [default: the realm's admin_server]
    #[arg(short = 'A', long, value_name = "HOST")]
    admin_server: Option<String>,
    /// The principal that this host's kpropd polls as [default: this host's kiprop/ key in the keytab]
    #[arg(long, value_name = "NAME")]
    iprop_principal: Option<String>,
    /// Also check that this host can push dumps to HOST. It may be given more than once
    #[arg(long, value_name = "HOST")]
    replica: Vec<String>,
    /// The port of kpropd on the hosts that --replica names
    #[arg(short = 'P', long, value_name = "PORT", default_value = "krb5_prop", value_parser = crate::mit::port)]
    kprop_port: u16,
}

impl Doctor {
    pub fn run(self) -> Result<Outcome> {
        let examination = Examination {
            database_name: self.database.name,
            realm: self.database.realm,
            keytab: self.keytab,
            kpropd_acl: self.kpropd_acl,
            kadm5_acl: self.kadm5_acl,
            admin_server: self.admin_server,
            iprop_principal: self.iprop_principal,
            replicas: self.replica,
            kprop_port: self.kprop_port,
        };
        let verdicts = examination.run()?;
        for verdict in &verdicts {
            match verdict {
                Verdict::Sound(what) => say!("ok       {what}"),
                Verdict::Skipped(why) => say!("skipped  {why}"),
                Verdict::Note(what) => say!("note     {what}"),
                Verdict::Fault { what, fix } => say!("FAULT    {what}\n    fix: {fix}"),
            }?;
        }
        Ok(Outcome::finding_if(
            verdicts.iter().any(|verdict| matches!(verdict, Verdict::Fault { .. })),
        ))
    }
}
