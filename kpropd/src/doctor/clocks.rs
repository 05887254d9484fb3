//! Whether the KDCs answer, and agree with this host on the time.

use anyhow::Result;

use super::kdcs::Kdc;
use super::{Doctor, Verdict};

impl Doctor<'_> {
    pub(super) fn clocks(&self) -> Result<Vec<Verdict>> {
        let allowed = self.context.enforced_clock_skew()?;
        let has_another = self.kdcs.iter().any(Kdc::answers);
        let judge = |kdc: &Kdc| match &kdc.answer {
            Ok((_, skew)) if *skew <= allowed => {
                Verdict::Sound(format!("the clock is within {skew} s of {kdc}"))
            }
            Ok((_, skew)) => Verdict::fault(
                format!(
                    "clock skew: this host is {skew} s from {kdc}, and Kerberos allows {allowed} s"
                ),
                "keep both clocks set with NTP",
            ),
            Err(error) if has_another => {
                Verdict::Note(format!("{kdc} is unreachable, though another answers: {error:#}"))
            }
            Err(error) => Verdict::fault(
                format!("{kdc} is unreachable: {error:#}"),
                "start krb5kdc there and open its port, or mend the kdc line in krb5.conf",
            ),
        };
        Ok(self.kdcs.iter().map(judge).collect())
    }
}
