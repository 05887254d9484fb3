//! The structures and constants of MIT's `kdb.h`. A test checks them against the installed one.

use std::ffi::{c_char, c_int, c_short, c_uint, c_void};

pub type Code = i32;
pub type RawContext = *mut c_void;
pub type RawPrincipal = *mut c_void;
pub type Arguments = *const *const c_char;
type Opaque = *mut c_void;
/// A method that is left to the host's default.
type Absent = Option<unsafe extern "C" fn()>;

/// Declares constants, with a list of them for the test.
macro_rules! constants {
    ($($name:ident: $type:ty = $value:expr;)*) => {
        $(pub const $name: $type = $value;)*
        #[cfg(test)]
        const CONSTANTS: &[(&str, i64)] = &[$((stringify!($name), $name as i64),)*];
    };
}

constants! {
    KRB5_DB_ITER_WRITE: i32 = 1;
    KRB5_DB_ITER_REV: i32 = 2;
    KADM5_PRINCIPAL: u32 = 0x1;
    KADM5_LAST_SUCCESS: u32 = 0x4000;
    KADM5_LAST_FAILED: u32 = 0x8000;
    KADM5_FAIL_AUTH_COUNT: u32 = 0x1_0000;
    KADM5_LOAD: u32 = 0x20_0000;
    KRB5KDC_ERR_CLIENT_REVOKED: Code = -1_765_328_366;
    KRB5KDC_ERR_PREAUTH_FAILED: Code = -1_765_328_360;
    KRB5KDC_ERR_SVC_UNAVAILABLE: Code = -1_765_328_355;
    KRB5KRB_AP_ERR_BAD_INTEGRITY: Code = -1_765_328_353;
    KRB5_KDB_UNAUTH: Code = -1_780_008_444;
    KRB5_KDB_NOENTRY: Code = -1_780_008_443;
    KRB5_KDB_DB_INUSE: Code = -1_780_008_441;
    KRB5_KDB_DB_CHANGED: Code = -1_780_008_440;
    KRB5_KDB_DBNOTINITED: Code = -1_780_008_435;
    KRB5_KDB_DB_CORRUPT: Code = -1_780_008_423;
    KRB5_KDB_ACCESS_ERROR: Code = -1_780_008_412;
    KRB5_KDB_INTERNAL_ERROR: Code = -1_780_008_411;
}

/// Declares C structures, with each field's offset and size for the test.
macro_rules! structures {
    ($($(#[$note:meta])* $name:ident { $($field:ident: $type:ty,)* })*) => {$(
        $(#[$note])*
        #[repr(C)]
        pub struct $name {
            $(pub(crate) $field: $type,)*
        }

        #[cfg(test)]
        impl tests::Layout for $name {
            const FIELDS: &[(&str, usize, usize)] =
                &[$((stringify!($field), std::mem::offset_of!($name, $field), size_of::<$type>()),)*];
        }
    )*};
}

structures! {
    /// `krb5_tl_data`.
    TlNode {
        tl_data_next: *mut TlNode,
        tl_data_type: i16,
        tl_data_length: u16,
        tl_data_contents: *mut u8,
    }

    /// `krb5_key_data`.
    KeyData {
        key_data_ver: i16,
        key_data_kvno: u16,
        key_data_type: [i16; 2],
        key_data_length: [u16; 2],
        key_data_contents: [*mut u8; 2],
    }

    /// `krb5_db_entry`.
    DbEntry {
        magic: i32,
        len: u16,
        mask: u32,
        attributes: u32,
        max_life: i32,
        max_renewable_life: i32,
        expiration: u32,
        pw_expiration: u32,
        last_success: u32,
        last_failed: u32,
        fail_auth_count: u32,
        n_tl_data: i16,
        n_key_data: i16,
        e_length: u16,
        e_data: *mut u8,
        princ: RawPrincipal,
        tl_data: *mut TlNode,
        key_data: *mut KeyData,
    }

    /// `osa_policy_ent_rec`.
    PolicyEntry {
        version: c_int,
        name: *mut c_char,
        pw_min_life: u32,
        pw_max_life: u32,
        pw_min_length: u32,
        pw_min_classes: u32,
        pw_history_num: u32,
        policy_refcnt: u32,
        pw_max_fail: u32,
        pw_failcnt_interval: u32,
        pw_lockout_duration: u32,
        attributes: u32,
        max_life: u32,
        max_renewable_life: u32,
        allowed_keysalts: *mut c_char,
        n_tl_data: i16,
        tl_data: *mut TlNode,
    }

    /// `kdb_vftabl` in version 8 of the database interface.
    Table8 {
        maj_ver: c_short,
        min_ver: c_short,
        storage: StorageMethods,
        sign_authdata: Absent,
        requests: RequestMethods,
        get_authdata_info: Absent,
        free_authdata_info: Absent,
    }

    /// `kdb_vftabl` in version 9 of the database interface.
    Table9 {
        maj_ver: c_short,
        min_ver: c_short,
        storage: StorageMethods,
        requests: RequestMethods,
        issue_pac: Absent,
    }

    /// The first run of methods that both versions have.
    StorageMethods {
        init_library: extern "C" fn() -> Code,
        fini_library: extern "C" fn() -> Code,
        init_module: unsafe extern "C" fn(RawContext, *const c_char, Arguments, c_int) -> Code,
        fini_module: unsafe extern "C" fn(RawContext) -> Code,
        create: unsafe extern "C" fn(RawContext, *const c_char, Arguments) -> Code,
        destroy: unsafe extern "C" fn(RawContext, *const c_char, Arguments) -> Code,
        get_age: Absent,
        lock: Absent,
        unlock: Absent,
        get_principal: unsafe extern "C" fn(RawContext, RawPrincipal, c_uint, *mut *mut DbEntry) -> Code,
        put_principal: unsafe extern "C" fn(RawContext, *const DbEntry, Arguments) -> Code,
        delete_principal: unsafe extern "C" fn(RawContext, RawPrincipal) -> Code,
        rename_principal: Absent,
        iterate: unsafe extern "C" fn(RawContext, *const c_char, Option<VisitPrincipal>, Opaque, i32) -> Code,
        create_policy: unsafe extern "C" fn(RawContext, *const PolicyEntry) -> Code,
        get_policy: unsafe extern "C" fn(RawContext, *const c_char, *mut *mut PolicyEntry) -> Code,
        put_policy: unsafe extern "C" fn(RawContext, *const PolicyEntry) -> Code,
        iter_policy: unsafe extern "C" fn(RawContext, *const c_char, Option<VisitPolicy>, Opaque) -> Code,
        delete_policy: unsafe extern "C" fn(RawContext, *const c_char) -> Code,
        fetch_master_key: Absent,
        fetch_master_key_list: Absent,
        store_master_key_list: Absent,
        dbe_search_enctype: Absent,
        change_pwd: Absent,
        promote_db: unsafe extern "C" fn(RawContext, *const c_char, Arguments) -> Code,
        decrypt_key_data: Absent,
        encrypt_key_data: Absent,
    }

    /// The second such run.
    RequestMethods {
        check_transited_realms: Absent,
        check_policy_as: unsafe extern "C" fn(RawContext, Opaque, *const DbEntry, Opaque, u32, *mut *const c_char, Opaque) -> Code,
        check_policy_tgs: Absent,
        audit_as_req: unsafe extern "C" fn(RawContext, Opaque, Opaque, Opaque, *const DbEntry, Opaque, u32, Code),
        refresh_config: Absent,
        check_allowed_to_delegate: Absent,
        free_principal_e_data: Absent,
        get_s4u_x509_principal: Absent,
        allowed_to_delegate_from: Absent,
    }
}

pub type VisitPrincipal = unsafe extern "C" fn(Opaque, *mut DbEntry) -> Code;
pub type VisitPolicy = unsafe extern "C" fn(Opaque, *mut PolicyEntry);

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    pub trait Layout {
        /// Each field's name, offset and size.
        const FIELDS: &[(&str, usize, usize)];
    }

    fn claim(claim: String) -> String {
        format!("_Static_assert({claim}, \"{claim}\");\n")
    }

    /// Claims that `T` is laid out as the C type.
    fn whole<T: Layout>(c_type: &str) -> String {
        claim(format!("sizeof({c_type}) == {}", size_of::<T>())) + &fields::<T>(c_type, 0)
    }

    /// Claims that the fields of `T` are those of the C type, from the offset `start` on.
    fn fields<T: Layout>(c_type: &str, start: usize) -> String {
        let of_field = |&(field, offset, size): &(&str, usize, usize)| match field {
            "storage" => fields::<StorageMethods>(c_type, offset),
            "requests" => fields::<RequestMethods>(c_type, offset),
            _ => {
                claim(format!("offsetof({c_type}, {field}) == {}", start + offset))
                    + &claim(format!("sizeof((({c_type} *)0)->{field}) == {size}"))
            }
        };
        T::FIELDS.iter().map(of_field).collect()
    }

    #[test]
    fn layouts_and_constants_match_the_installed_headers() {
        let source = [
            "#include <stddef.h>\n#include <time.h>\n#include <kdb.h>\n#include <kadm5/admin.h>\n",
            &String::from_iter(CONSTANTS.iter().map(|(name, is)| claim(format!("{name} == {is}")))),
            &whole::<TlNode>("krb5_tl_data"),
            &whole::<KeyData>("krb5_key_data"),
            &whole::<DbEntry>("krb5_db_entry"),
            &whole::<PolicyEntry>("osa_policy_ent_rec"),
            "#if KRB5_KDB_DAL_MAJOR_VERSION == 8\n",
            &whole::<Table8>("kdb_vftabl"),
            "#elif KRB5_KDB_DAL_MAJOR_VERSION == 9\n",
            &whole::<Table9>("kdb_vftabl"),
            "#else\n#error kreplica has no table for this database interface\n#endif\n",
        ];
        let file = tempfile::Builder::new().suffix(".c").tempfile().unwrap();
        std::fs::write(&file, source.concat()).unwrap();
        let compiled = Command::new("cc").arg("-fsyntax-only").arg(file.path()).output().unwrap();
        let said = String::from_utf8_lossy(&compiled.stderr);
        assert!(compiled.status.success(), "{said}\nif kdb.h is missing, install libkrb5-dev");
    }
}
