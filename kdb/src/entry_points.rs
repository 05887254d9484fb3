//! The functions that the host calls. Each may assume what `kdb.h` promises: a live context,
//! and pointers that are null or valid for the call. No panic leaves [`guard`].

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};

use kreplica_dump::{PolicyName, Record, Timestamp};
use kreplica_iprop::{Kind, Name};
use kreplica_krb5::Context;
use kreplica_lockout::Attempt;

use crate::abi::*;
use crate::failure::{Failure, Result};
use crate::marshal::{OwnedEntry, OwnedPolicy, read_policy, read_principal, text_in};
use crate::reads::Address;
use crate::session::{Expect, Purpose, Session, unsupported};
use crate::{host_log, registry};

/// The methods, as MIT krb5 1.18 and 1.19 take them.
pub const TABLE_8: Table8 = Table8 {
    maj_ver: 8,
    min_ver: 0,
    storage: STORAGE,
    sign_authdata: None,
    requests: REQUESTS,
    get_authdata_info: None,
    free_authdata_info: None,
};

/// The methods, as MIT krb5 1.20 to 1.22 take them.
pub const TABLE_9: Table9 =
    Table9 { maj_ver: 9, min_ver: 0, storage: STORAGE, requests: REQUESTS, issue_pac: None };

const STORAGE: StorageMethods = StorageMethods {
    init_library,
    fini_library,
    init_module,
    fini_module,
    create,
    destroy,
    get_age: None,
    lock: None,
    unlock: None,
    get_principal,
    put_principal,
    delete_principal,
    // With `iprop_enable`, the host refuses every rename if a module has a method of its own.
    rename_principal: None,
    iterate,
    create_policy,
    get_policy,
    put_policy,
    iter_policy,
    delete_policy,
    fetch_master_key: None,
    fetch_master_key_list: None,
    store_master_key_list: None,
    dbe_search_enctype: None,
    change_pwd: None,
    promote_db,
    decrypt_key_data: None,
    encrypt_key_data: None,
};

const REQUESTS: RequestMethods = RequestMethods {
    check_transited_realms: None,
    check_policy_as,
    check_policy_tgs: None,
    audit_as_req,
    refresh_config: None,
    check_allowed_to_delegate: None,
    free_principal_e_data: None,
    get_s4u_x509_principal: None,
    allowed_to_delegate_from: None,
};

type Opaque = *mut c_void;

/// Runs `work`, and turns its failure or panic into an error code with words.
///
/// # Safety
/// `raw` is a live context.
unsafe fn guard(raw: RawContext, work: impl FnOnce(&Context) -> Result<()>) -> Code {
    // SAFETY: the host uses a context on one thread at a time.
    let Ok(context) = (unsafe { Context::borrow(raw) }) else { return KRB5_KDB_INTERNAL_ERROR };
    let outcome = catch_unwind(AssertUnwindSafe(|| work(&context))).unwrap_or_else(|_| {
        Err(Failure::new(
            KRB5_KDB_INTERNAL_ERROR,
            "the kreplica module panicked; please report this",
        ))
    });
    let Err(failure) = outcome else { return 0 };
    if !matches!(failure, Failure::Code(_)) {
        context.set_error_message(failure.code(), &failure.to_string());
    }
    failure.code()
}

/// Defines entry points whose bodies run under [`guard`]. `raw as context` names the C pointer and
/// the safe wrapper around it.
macro_rules! guarded {
    ($(fn $name:ident($raw:ident as $context:pat $(, $argument:ident: $type:ty)*) $body:block)*) => {$(
        unsafe extern "C" fn $name($raw: RawContext $(, $argument: $type)*) -> Code {
            // SAFETY: the host passes a live context, and the body uses each other pointer only
            // as `kdb.h` describes it, after checking it for null.
            unsafe { guard($raw, |$context| $body) }
        }
    )*};
}

extern "C" fn init_library() -> Code {
    catch_unwind(host_log::install).map_or(KRB5_KDB_INTERNAL_ERROR, |()| 0)
}

extern "C" fn fini_library() -> Code {
    0
}

guarded! {
    fn init_module(raw as context, _section: *const c_char, arguments: Arguments, _mode: c_int) {
        if registry::session(raw).is_err() {
            registry::begin(raw, Session::open(context, &list(arguments), Purpose::Use)?);
        }
        Ok(())
    }

    fn fini_module(raw as _) {
        registry::end(raw);
        Ok(())
    }

    fn create(raw as context, _section: *const c_char, arguments: Arguments) {
        registry::begin(raw, Session::open(context, &list(arguments), Purpose::Create)?);
        Ok(())
    }

    fn destroy(raw as context, _section: *const c_char, arguments: Arguments) {
        registry::end(raw);
        Session::open(context, &list(arguments), Purpose::Destroy)?.destroy()
    }

    fn promote_db(raw as _, _section: *const c_char, _arguments: Arguments) {
        registry::session(raw)?.promote()
    }

    fn get_principal(raw as context, name: RawPrincipal, _flags: c_uint, out: *mut *mut DbEntry) {
        let out = out.as_mut().ok_or_else(null)?;
        *out = std::ptr::null_mut();
        let session = registry::session(raw)?;
        let found = session.get(&Name::Principal(context.name_of(name)?));
        if let Record::Principal(principal) = found.map_err(|failure| failure.into_unavailable("cannot look a principal up"))? {
            *out = OwnedEntry::new(context, &principal)?.into_raw();
            session.note_copy(Address(out.addr()));
        }
        Ok(())
    }

    fn put_principal(raw as context, entry: *const DbEntry, arguments: Arguments) {
        if let Some(argument) = list(arguments).first() {
            return Err(unsupported(argument));
        }
        let copy = Address(entry.addr());
        let entry = entry.as_ref().ok_or_else(null)?;
        let record = Record::Principal(read_principal(context, entry)?);
        registry::session(raw)?.put(&record, entry.mask, Expect::Copy(copy))
    }

    fn delete_principal(raw as context, name: RawPrincipal) {
        registry::session(raw)?.delete(&Name::Principal(context.name_of(name)?))
    }

    fn iterate(raw as context, _hint: *const c_char, visit: Option<VisitPrincipal>, data: Opaque, flags: i32) {
        let visit = visit.ok_or_else(null)?;
        let session = registry::session(raw)?;
        session.iterate(Kind::Principal, flags, |record| {
            let Record::Principal(principal) = record else { return Ok(()) };
            let entry = OwnedEntry::new(context, principal)?;
            session.note_copy(Address(entry.0.addr()));
            match visit(data, entry.0) {
                0 => Ok(()),
                code => Err(Failure::Code(code)),
            }
        })
    }

    fn create_policy(raw as _, entry: *const PolicyEntry) {
        let record = Record::Policy(read_policy(entry.as_ref().ok_or_else(null)?)?);
        registry::session(raw)?.put(&record, 0, Expect::Absent)
    }

    fn put_policy(raw as _, entry: *const PolicyEntry) {
        let record = Record::Policy(read_policy(entry.as_ref().ok_or_else(null)?)?);
        registry::session(raw)?.put(&record, 0, Expect::Present)
    }

    fn get_policy(raw as _, name: *const c_char, out: *mut *mut PolicyEntry) {
        let out = out.as_mut().ok_or_else(null)?;
        *out = std::ptr::null_mut();
        if let Record::Policy(policy) = registry::session(raw)?.get(&policy_name(name)?)? {
            *out = OwnedPolicy::new(&policy)?.into_raw();
        }
        Ok(())
    }

    fn delete_policy(raw as _, name: *const c_char) {
        registry::session(raw)?.delete(&policy_name(name)?)
    }

    fn iter_policy(raw as _, _hint: *const c_char, visit: Option<VisitPolicy>, data: Opaque) {
        let visit = visit.ok_or_else(null)?;
        registry::session(raw)?.iterate(Kind::Policy, 0, |record| {
            let Record::Policy(policy) = record else { return Ok(()) };
            let entry = OwnedPolicy::new(policy)?;
            visit(data, entry.0);
            Ok(())
        })
    }

    fn check_policy_as(
        raw as context,
        _request: Opaque,
        client: *const DbEntry,
        _server: Opaque,
        now: u32,
        status: *mut *const c_char,
        _error_data: Opaque
    ) {
        let status = status.as_mut().ok_or_else(null)?;
        // If the check fails, the KDC logs this status, so it must be set before anything can fail.
        let before = std::mem::replace(status, c"LOCKOUT_CHECK_FAILED".as_ptr());
        let session = registry::session(raw)?;
        let name = context.name_of(client.as_ref().ok_or_else(null)?.princ)?;
        let lock = session.store().and_then(|store| Ok(store.check_login(&name, session.switches, Timestamp(now))?));
        if lock.map_err(|failure| failure.into_unavailable("cannot check for a lockout"))?.is_some() {
            *status = c"LOCKED_OUT".as_ptr();
            return Err(Failure::Code(KRB5KDC_ERR_CLIENT_REVOKED));
        }
        *status = before;
        Ok(())
    }
}

unsafe extern "C" fn audit_as_req(
    raw: RawContext,
    _request: Opaque,
    _local_address: Opaque,
    _remote_address: Opaque,
    client: *const DbEntry,
    _server: Opaque,
    now: u32,
    result: Code,
) {
    let attempt = match result {
        0 => Attempt::Success,
        KRB5KDC_ERR_PREAUTH_FAILED | KRB5KRB_AP_ERR_BAD_INTEGRITY => Attempt::Failure,
        _ => return,
    };
    // SAFETY: the host passes a live context, and a client that is null or valid.
    unsafe {
        let Some(client) = client.as_ref() else { return };
        guard(raw, |context| {
            let record = || {
                let session = registry::session(raw)?;
                let name = context.name_of(client.princ)?;
                Ok(session.store()?.record_login(
                    &name,
                    attempt,
                    session.switches,
                    Timestamp(now),
                )?)
            };
            record().inspect_err(|failure: &Failure| failure.log("cannot record a login"))
        });
    }
}

fn null() -> Failure {
    Failure::invalid("the kreplica module was given a null pointer")
}

/// # Safety
/// `arguments` is null, or C strings up to a null.
unsafe fn list<'a>(arguments: Arguments) -> Vec<&'a [u8]> {
    if arguments.is_null() {
        return Vec::new();
    }
    // SAFETY: reading stops at the first null.
    (0..).map_while(|index| unsafe { text_in(*arguments.add(index)) }).collect()
}

/// # Safety
/// `name` is null or a C string.
unsafe fn policy_name(name: *const c_char) -> Result<Name> {
    // SAFETY: the caller vouches for it.
    let name = unsafe { text_in(name) }.ok_or_else(null)?;
    PolicyName::parse(name).map(Name::Policy).or(Err(Failure::NO_ENTRY))
}
