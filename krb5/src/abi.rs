//! Checks this crate's C structures and constants against the installed headers.

use std::mem::offset_of;
use std::process::Command;

use crate::{gss, sys};

fn size_of_field<S, F>(_: fn(&S) -> &F) -> usize {
    size_of::<F>()
}

/// Claims that each field has the offset and size of the C field of its name.
macro_rules! fields {
    ($claims:ident, $type:ty, $c_type:literal: $($field:ident)*) => {$(
        let field = stringify!($field);
        let offset = offset_of!($type, $field);
        let size = size_of_field(|it: &$type| &it.$field);
        $claims.push(format!("offsetof({}, {field}) == {offset}", $c_type));
        $claims.push(format!("sizeof((({} *)0)->{field}) == {size}", $c_type));
    )*};
}

/// As `fields`, for a structure that is declared whole.
macro_rules! whole {
    ($claims:ident, $type:ty, $c_type:literal: $($field:ident)*) => {
        $claims.push(format!("sizeof({}) == {}", $c_type, size_of::<$type>()));
        fields!($claims, $type, $c_type: $($field)*);
    };
}

fn claims() -> Vec<String> {
    let constants = sys::CONSTANTS.iter().chain(gss::CONSTANTS);
    let mut claims: Vec<_> =
        constants.map(|(name, value)| format!("({name}) == {value}")).collect();
    whole!(claims, sys::Data, "krb5_data": magic length data);
    whole!(claims, sys::Address, "krb5_address": magic addrtype length contents);
    whole!(claims, sys::EncData, "krb5_enc_data": magic enctype kvno ciphertext);
    whole!(claims, sys::KeytabEntry, "krb5_keytab_entry": magic principal timestamp vno key);
    whole!(claims, sys::Ticket, "krb5_ticket": magic server enc_part enc_part2);
    whole!(claims, sys::ApReq, "krb5_ap_req": magic ap_options ticket authenticator);
    whole!(claims, sys::Keyblock, "krb5_keyblock": magic enctype length contents);
    whole!(claims, sys::KrbError, "krb5_error":
        magic ctime cusec susec stime error client server text e_data);
    whole!(claims, sys::Creds, "krb5_creds":
        magic client server keyblock times is_skey ticket_flags addresses ticket second_ticket
        authdata);
    whole!(claims, sys::Times, "krb5_ticket_times": authtime starttime endtime renew_till);
    fields!(claims, sys::TicketPart, "krb5_enc_tkt_part": magic flags session client);
    fields!(claims, sys::Authenticator, "krb5_authenticator": magic client checksum cusec ctime);
    whole!(claims, gss::Buffer, "gss_buffer_desc": length value);
    whole!(claims, gss::Oid, "gss_OID_desc": length elements);
    claims
}

/// Compiles the claims as static assertions. The error holds the compiler's messages.
fn compile(claims: &[String]) -> Result<(), String> {
    let mut source =
        String::from("#include <stddef.h>\n#include <krb5.h>\n#include <gssapi/gssapi.h>\n");
    source.extend(claims.iter().map(|claim| format!("_Static_assert({claim}, \"{claim}\");\n")));
    let file = tempfile::Builder::new().suffix(".c").tempfile().unwrap();
    std::fs::write(&file, source).unwrap();
    let compiled = Command::new("cc").arg("-fsyntax-only").arg(file.path()).output().unwrap();
    let said = String::from_utf8_lossy(&compiled.stderr);
    if compiled.status.success() { Ok(()) } else { Err(said.into()) }
}

#[test]
fn layouts_and_constants_match_the_installed_headers() {
    if let Err(said) = compile(&claims()) {
        panic!("{said}\nif krb5.h is missing, install libkrb5-dev");
    }
    assert!(compile(&["sizeof(krb5_data) == 1".into()]).is_err());
}
