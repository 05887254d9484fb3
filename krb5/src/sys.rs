//! The parts of `krb5.h` and `profile.h` that are used.

use std::ffi::{c_char, c_int, c_long, c_uint, c_void};

use crate::library::{constants, library};

pub type Code = i32;
/// Any of the library's opaque handles.
pub type Handle = *mut c_void;
type Text = *const c_char;

/// The shape of `krb5_mk_safe`, `krb5_rd_safe`, `krb5_mk_priv` and `krb5_rd_priv`.
pub type Transform = unsafe extern "C" fn(Handle, Handle, *const Data, *mut Data, Handle) -> Code;

/// The shape of the functions that list a part of a profile.
pub type ProfileList = unsafe extern "C" fn(Handle, *const Text, *mut *mut *mut c_char) -> c_long;

constants! {
    INIT_CONTEXT_KDC: i32 = 2, "KRB5_INIT_CONTEXT_KDC";
    DO_SEQUENCE: i32 = 4, "KRB5_AUTH_CONTEXT_DO_SEQUENCE";
    MUTUAL_REQUIRED: i32 = 0x2000_0000, "AP_OPTS_MUTUAL_REQUIRED";
    ADDRESS_INET: i32 = 2, "ADDRTYPE_INET";
    ADDRESS_INET6: i32 = 24, "ADDRTYPE_INET6";
    CRYPTO_TYPE_CHECKSUM: i32 = 6, "KRB5_CRYPTO_TYPE_CHECKSUM";
    STEP_CONTINUE: c_uint = 1, "KRB5_INIT_CREDS_STEP_FLAG_CONTINUE";
    GENERIC_ERROR: u32 = 60, "KRB5KRB_ERR_GENERIC - KRB5KDC_ERR_NONE";
    /// The library's code for the protocol's error number 0.
    FIRST_PROTOCOL_ERROR: Code = -1_765_328_384, "KRB5KDC_ERR_NONE";
    CLIENT_EXPIRED: Code = FIRST_PROTOCOL_ERROR + 1, "KRB5KDC_ERR_NAME_EXP";
    SERVER_EXPIRED: Code = FIRST_PROTOCOL_ERROR + 2, "KRB5KDC_ERR_SERVICE_EXP";
    CLIENT_UNKNOWN: Code = FIRST_PROTOCOL_ERROR + 6, "KRB5KDC_ERR_C_PRINCIPAL_UNKNOWN";
    SERVER_UNKNOWN: Code = FIRST_PROTOCOL_ERROR + 7, "KRB5KDC_ERR_S_PRINCIPAL_UNKNOWN";
    ENCTYPE_UNSUPPORTED: Code = FIRST_PROTOCOL_ERROR + 14, "KRB5KDC_ERR_ETYPE_NOSUPP";
    CLIENT_REVOKED: Code = FIRST_PROTOCOL_ERROR + 18, "KRB5KDC_ERR_CLIENT_REVOKED";
    SERVER_REVOKED: Code = FIRST_PROTOCOL_ERROR + 19, "KRB5KDC_ERR_SERVICE_REVOKED";
    KEY_EXPIRED: Code = FIRST_PROTOCOL_ERROR + 23, "KRB5KDC_ERR_KEY_EXP";
    PREAUTH_FAILED: Code = FIRST_PROTOCOL_ERROR + 24, "KRB5KDC_ERR_PREAUTH_FAILED";
    MUST_USE_USER_TO_USER: Code = FIRST_PROTOCOL_ERROR + 27, "KRB5KDC_ERR_MUST_USE_USER2USER";
    KDC_UNAVAILABLE: Code = FIRST_PROTOCOL_ERROR + 29, "KRB5KDC_ERR_SVC_UNAVAILABLE";
    BAD_INTEGRITY: Code = FIRST_PROTOCOL_ERROR + 31, "KRB5KRB_AP_ERR_BAD_INTEGRITY";
    TICKET_EXPIRED: Code = FIRST_PROTOCOL_ERROR + 32, "KRB5KRB_AP_ERR_TKT_EXPIRED";
    TICKET_NOT_YET_VALID: Code = FIRST_PROTOCOL_ERROR + 33, "KRB5KRB_AP_ERR_TKT_NYV";
    REPEAT: Code = FIRST_PROTOCOL_ERROR + 34, "KRB5KRB_AP_ERR_REPEAT";
    NOT_US: Code = FIRST_PROTOCOL_ERROR + 35, "KRB5KRB_AP_ERR_NOT_US";
    SKEW: Code = FIRST_PROTOCOL_ERROR + 37, "KRB5KRB_AP_ERR_SKEW";
    BAD_KEY_VERSION: Code = FIRST_PROTOCOL_ERROR + 44, "KRB5KRB_AP_ERR_BADKEYVER";
    NO_KEY: Code = FIRST_PROTOCOL_ERROR + 45, "KRB5KRB_AP_ERR_NOKEY";
    WRONG_REALM: Code = FIRST_PROTOCOL_ERROR + 68, "KRB5KDC_ERR_WRONG_REALM";
    REPLY_SKEW: Code = FIRST_PROTOCOL_ERROR + 148, "KRB5_KDCREP_SKEW";
    REALM_UNKNOWN: Code = FIRST_PROTOCOL_ERROR + 154, "KRB5_REALM_UNKNOWN";
    KDC_UNREACHABLE: Code = FIRST_PROTOCOL_ERROR + 156, "KRB5_KDC_UNREACH";
    KEYTAB_NOT_FOUND: Code = FIRST_PROTOCOL_ERROR + 181, "KRB5_KT_NOTFOUND";
    KEYTAB_END: Code = FIRST_PROTOCOL_ERROR + 182, "KRB5_KT_END";
    REALM_CANNOT_RESOLVE: Code = FIRST_PROTOCOL_ERROR + 220, "KRB5_REALM_CANT_RESOLVE";
    KEYTAB_VERSION_NOT_FOUND: Code = FIRST_PROTOCOL_ERROR + 230, "KRB5_KT_KVNONOTFOUND";
    ENCTYPE_NOT_PERMITTED: Code = FIRST_PROTOCOL_ERROR + 236, "KRB5_NOPERM_ETYPE";
    MODULE_MISMATCH: Code = -1_780_008_405, "KRB5_KDB_DBTYPE_MISMATCH";
}

#[repr(C)]
pub struct Data {
    pub magic: i32,
    pub length: c_uint,
    pub data: *mut c_char,
}

impl Data {
    /// Points at `bytes`, for the library to read. The result must not outlive them.
    pub fn of(bytes: &[u8]) -> Self {
        let data =
            if bytes.is_empty() { std::ptr::null_mut() } else { bytes.as_ptr().cast_mut().cast() };
        Self { magic: 0, length: bytes.len().try_into().unwrap_or(c_uint::MAX), data }
    }

    /// Points at `bytes`, for the library to fill. The result must not outlive them.
    pub fn for_output(bytes: &mut [u8]) -> Self {
        let length = bytes.len().try_into().unwrap_or(c_uint::MAX);
        Self { magic: 0, length, data: bytes.as_mut_ptr().cast() }
    }

    /// # Safety
    /// `data` is null or valid for `length` bytes.
    pub unsafe fn to_vec(&self) -> Vec<u8> {
        if self.data.is_null() {
            return Vec::new();
        }
        // SAFETY: the caller vouches for it.
        unsafe { std::slice::from_raw_parts(self.data.cast(), self.length as usize) }.to_vec()
    }
}

#[repr(C)]
pub struct Address {
    pub magic: i32,
    pub addrtype: i32,
    pub length: c_uint,
    pub contents: *mut u8,
}

#[repr(C)]
pub struct EncData {
    pub magic: i32,
    pub enctype: i32,
    pub kvno: c_uint,
    pub ciphertext: Data,
}

#[repr(C)]
pub struct KeytabEntry {
    pub magic: i32,
    pub principal: Handle,
    pub timestamp: i32,
    pub vno: c_uint,
    pub key: Keyblock,
}

#[repr(C)]
pub struct Ticket {
    pub magic: i32,
    pub server: Handle,
    pub enc_part: EncData,
    pub enc_part2: *const TicketPart,
}

/// The start of `krb5_enc_tkt_part`, which is only ever read through the library's pointer.
#[repr(C)]
pub struct TicketPart {
    pub magic: i32,
    pub flags: i32,
    pub session: Handle,
    pub client: Handle,
}

#[repr(C)]
pub struct ApReq {
    pub magic: i32,
    pub ap_options: i32,
    pub ticket: *mut Ticket,
    pub authenticator: EncData,
}

/// The start of `krb5_authenticator`, likewise.
#[repr(C)]
pub struct Authenticator {
    pub magic: i32,
    pub client: Handle,
    pub checksum: Handle,
    pub cusec: u32,
    pub ctime: u32,
}

#[repr(C)]
pub struct KrbError {
    pub magic: i32,
    pub ctime: i32,
    pub cusec: i32,
    pub susec: i32,
    pub stime: u32,
    pub error: u32,
    pub client: Handle,
    pub server: Handle,
    pub text: Data,
    pub e_data: Data,
}

#[repr(C)]
pub struct Keyblock {
    pub magic: i32,
    pub enctype: i32,
    pub length: c_uint,
    pub contents: *mut u8,
}

#[repr(C)]
pub struct Times {
    pub authtime: u32,
    pub starttime: u32,
    pub endtime: u32,
    pub renew_till: u32,
}

#[repr(C)]
pub struct Creds {
    pub magic: i32,
    pub client: Handle,
    pub server: Handle,
    pub keyblock: Keyblock,
    pub times: Times,
    pub is_skey: c_uint,
    pub ticket_flags: i32,
    pub addresses: Handle,
    pub ticket: Data,
    pub second_ticket: Data,
    pub authdata: Handle,
}

library!(Krb5 from "libkrb5.so.3" {
    com_err: unsafe extern "C" fn(Text, c_long, Text, ...),
    decode_krb5_ap_req: unsafe extern "C" fn(*const Data, *mut *mut ApReq) -> Code,
    krb5_decode_ticket: unsafe extern "C" fn(*const Data, *mut *mut Ticket) -> Code,
    krb5_auth_con_free: unsafe extern "C" fn(Handle, Handle) -> Code,
    krb5_auth_con_getauthenticator: unsafe extern "C" fn(Handle, Handle, *mut *mut Authenticator) -> Code,
    krb5_auth_con_init: unsafe extern "C" fn(Handle, *mut Handle) -> Code,
    krb5_auth_con_initivector: unsafe extern "C" fn(Handle, Handle) -> Code,
    krb5_auth_con_setaddrs: unsafe extern "C" fn(Handle, Handle, *const Address, *const Address) -> Code,
    krb5_auth_con_setflags: unsafe extern "C" fn(Handle, Handle, i32) -> Code,
    krb5_c_crypto_length: unsafe extern "C" fn(Handle, i32, i32, *mut c_uint) -> Code,
    krb5_c_decrypt: unsafe extern "C" fn(Handle, *const Keyblock, i32, *const Data, *const EncData, *mut Data) -> Code,
    krb5_c_encrypt: unsafe extern "C" fn(Handle, *const Keyblock, i32, *const Data, *const Data, *mut EncData) -> Code,
    krb5_c_encrypt_length: unsafe extern "C" fn(Handle, i32, usize, *mut usize) -> Code,
    krb5_cc_destroy: unsafe extern "C" fn(Handle, Handle) -> Code,
    krb5_cc_initialize: unsafe extern "C" fn(Handle, Handle, Handle) -> Code,
    krb5_cc_new_unique: unsafe extern "C" fn(Handle, Text, Text, *mut Handle) -> Code,
    krb5_cc_store_cred: unsafe extern "C" fn(Handle, Handle, *mut Creds) -> Code,
    krb5_expand_hostname: unsafe extern "C" fn(Handle, Text, *mut *mut c_char) -> Code,
    krb5_free_ap_rep_enc_part: unsafe extern "C" fn(Handle, Handle),
    krb5_free_ap_req: unsafe extern "C" fn(Handle, *mut ApReq),
    krb5_free_authenticator: unsafe extern "C" fn(Handle, *mut Authenticator),
    krb5_free_context: unsafe extern "C" fn(Handle),
    krb5_free_cred_contents: unsafe extern "C" fn(Handle, *mut Creds),
    krb5_free_data_contents: unsafe extern "C" fn(Handle, *mut Data),
    krb5_free_default_realm: unsafe extern "C" fn(Handle, *mut c_char),
    krb5_free_error: unsafe extern "C" fn(Handle, *mut KrbError),
    krb5_free_error_message: unsafe extern "C" fn(Handle, Text),
    krb5_free_keytab_entry_contents: unsafe extern "C" fn(Handle, *mut KeytabEntry) -> Code,
    krb5_free_principal: unsafe extern "C" fn(Handle, Handle),
    krb5_free_string: unsafe extern "C" fn(Handle, *mut c_char),
    krb5_free_ticket: unsafe extern "C" fn(Handle, *mut Ticket),
    krb5_free_unparsed_name: unsafe extern "C" fn(Handle, *mut c_char),
    krb5_get_default_realm: unsafe extern "C" fn(Handle, *mut *mut c_char) -> Code,
    krb5_get_error_message: unsafe extern "C" fn(Handle, Code) -> Text,
    krb5_get_init_creds_keytab: unsafe extern "C" fn(Handle, *mut Creds, Handle, Handle, i32, Text, Handle) -> Code,
    krb5_get_profile: unsafe extern "C" fn(Handle, *mut Handle) -> Code,
    krb5_init_context_profile: unsafe extern "C" fn(Handle, i32, *mut Handle) -> Code,
    krb5_init_creds_free: unsafe extern "C" fn(Handle, Handle),
    krb5_init_creds_init: unsafe extern "C" fn(Handle, Handle, *const c_void, *const c_void, i32, *const c_void, *mut Handle) -> Code,
    krb5_init_creds_set_keytab: unsafe extern "C" fn(Handle, Handle, Handle) -> Code,
    krb5_init_creds_step: unsafe extern "C" fn(Handle, Handle, *const Data, *mut Data, *mut Data, *mut c_uint) -> Code,
    krb5_kt_close: unsafe extern "C" fn(Handle, Handle) -> Code,
    krb5_kt_default: unsafe extern "C" fn(Handle, *mut Handle) -> Code,
    krb5_kt_end_seq_get: unsafe extern "C" fn(Handle, Handle, *mut Handle) -> Code,
    krb5_kt_get_name: unsafe extern "C" fn(Handle, Handle, *mut c_char, c_uint) -> Code,
    krb5_kt_next_entry: unsafe extern "C" fn(Handle, Handle, *mut KeytabEntry, *mut Handle) -> Code,
    krb5_kt_resolve: unsafe extern "C" fn(Handle, Text, *mut Handle) -> Code,
    krb5_kt_start_seq_get: unsafe extern "C" fn(Handle, Handle, *mut Handle) -> Code,
    krb5_mk_error: unsafe extern "C" fn(Handle, *const KrbError, *mut Data) -> Code,
    krb5_mk_priv: Transform,
    krb5_mk_rep: unsafe extern "C" fn(Handle, Handle, *mut Data) -> Code,
    krb5_mk_req_extended: unsafe extern "C" fn(Handle, *mut Handle, i32, *const Data, *mut Creds, *mut Data) -> Code,
    krb5_mk_safe: Transform,
    krb5_parse_name: unsafe extern "C" fn(Handle, Text, *mut Handle) -> Code,
    krb5_rd_error: unsafe extern "C" fn(Handle, *const Data, *mut *mut KrbError) -> Code,
    krb5_rd_priv: Transform,
    krb5_rd_rep: unsafe extern "C" fn(Handle, Handle, *const Data, *mut Handle) -> Code,
    krb5_rd_req: unsafe extern "C" fn(Handle, *mut Handle, *const Data, Handle, Handle, *mut i32, *mut *mut Ticket) -> Code,
    krb5_rd_safe: Transform,
    krb5_set_default_realm: unsafe extern "C" fn(Handle, Text) -> Code,
    krb5_set_error_message: unsafe extern "C" fn(Handle, Code, Text, ...),
    krb5_string_to_deltat: unsafe extern "C" fn(Text, *mut i32) -> Code,
    krb5_string_to_enctype: unsafe extern "C" fn(Text, *mut i32) -> Code,
    krb5_unparse_name: unsafe extern "C" fn(Handle, Handle, *mut *mut c_char) -> Code,
    profile_free_list: unsafe extern "C" fn(*mut *mut c_char),
    profile_get_subsection_names: ProfileList,
    profile_get_values: ProfileList,
    profile_init_path: unsafe extern "C" fn(Text, *mut Handle) -> c_long,
    profile_release: unsafe extern "C" fn(Handle),
});

library!(Kdb5 from "libkdb5.so.10" {
    krb5_db_fini: unsafe extern "C" fn(Handle) -> Code,
    krb5_db_set_context: unsafe extern "C" fn(Handle, Handle) -> Code,
    krb5_db_setup_lib_handle: unsafe extern "C" fn(Handle) -> Code,
});

const _: () = assert!(size_of::<c_int>() == 4, "krb5_int32 and int are used alike");
