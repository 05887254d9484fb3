//! The process's open stores, and the session of each C context.
//!
//! LMDB allows one handle for each file in a process, while a host may open the database through
//! several contexts. A handle does not survive `fork`, which krb5kdc and kadmind do after opening
//! it, so stores are looked up on every call and opened again when the process id has changed.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use kreplica_store::Store;

use crate::abi::{KRB5_KDB_DBNOTINITED, RawContext};
use crate::failure::{Failure, Result};
use crate::session::Session;

struct Registry {
    process: u32,
    stores: BTreeMap<PathBuf, Store>,
    sessions: BTreeMap<usize, Arc<Session>>,
}

/// Locks the registry. The lock must not be held during a call back into the host, which may call
/// the module again.
fn registry() -> MutexGuard<'static, Registry> {
    static REGISTRY: Mutex<Registry> =
        Mutex::new(Registry { process: 0, stores: BTreeMap::new(), sessions: BTreeMap::new() });
    let mut registry = REGISTRY.lock().unwrap_or_else(PoisonError::into_inner);
    if std::mem::replace(&mut registry.process, std::process::id()) != registry.process {
        // Closing frees only this process's locks and readers, so the parent is not disturbed.
        registry.stores.clear();
    }
    registry
}

pub fn session(context: RawContext) -> Result<Arc<Session>> {
    let session = registry().sessions.get(&context.addr()).cloned();
    session.ok_or(Failure::Code(KRB5_KDB_DBNOTINITED))
}

pub fn begin(context: RawContext, session: Session) {
    registry().sessions.insert(context.addr(), Arc::new(session));
}

/// Ends the context's session, and closes the store if no other session uses it.
pub fn end(context: RawContext) {
    let Registry { stores, sessions, .. } = &mut *registry();
    sessions.remove(&context.addr());
    stores.retain(|name, _| sessions.values().any(|session| session.database_name() == name));
}

pub fn store(
    name: &Path,
    open: impl FnOnce(&Path) -> kreplica_store::Result<Store>,
) -> Result<Store> {
    let stores = &mut registry().stores;
    // A KDC must not go on answering from a store that was destroyed and made again.
    if let Some(store) = stores.get(name).filter(|store| store.check_in_place().is_ok()) {
        return Ok(store.clone());
    }
    stores.remove(name);
    let store = open(name)?;
    stores.insert(name.into(), store.clone());
    Ok(store)
}
