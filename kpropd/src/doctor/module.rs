//! Whether MIT's programs will be able to load kreplica's database module.

use anyhow::Result;
use kreplica_krb5::{Error, Loading};

use super::{Doctor, Verdict};
use crate::mit::settings::uses_module;

const FIX: &str = "reinstall the kreplica package; or, without one, install as kreplica.so in MIT's \
    plugin folder libkreplica_kdb8.so for MIT 1.18 and 1.19, or libkreplica_kdb.so for 1.20 to 1.22 \
    (`klist -V` shows the release)";

impl Doctor<'_> {
    /// Nothing, unless the realm is set to use the module.
    pub(super) fn module(&self) -> Result<Option<Verdict>> {
        if !uses_module(&self.config)? {
            return Ok(None);
        }
        Ok(Some(match self.context.try_database_module() {
            Ok(Loading::Works) => Verdict::Sound("MIT can load the database module".into()),
            Ok(Loading::WrongInterface) => Verdict::fault(
                "the database module is built for another release of MIT, so no KDC can start",
                FIX,
            ),
            Ok(Loading::Fails(error)) => Verdict::fault(
                format!("MIT cannot load the database module, so no KDC can start: {error}"),
                FIX,
            ),
            Err(Error::Missing(_)) => Verdict::Skipped(
                "the database module: no KDC of MIT 1.18 to 1.22 is installed to load it".into(),
            ),
            Err(error) => return Err(error.into()),
        }))
    }
}
