//! Any bytes as ONC RPC records and as the XDR of iprop's messages.
//!
//! On the wire a message is sealed inside its record, so each decoder gets the input itself.

#![no_main]

use kreplica_fuzz::{check_update, sample_updates, write_seeds};
use kreplica_iprop::mit::rpc::{self, Answer, Call, CallHeader, Control, Credential, InitResult};
use kreplica_iprop::mit::{self, MitUpdate, Procedure, Status, UpdatesReply};
use libfuzzer_sys::fuzz_target;

const XID: u32 = 7;
/// The limit is low, so that an input can exceed it.
const LIMIT: usize = 1024;

fuzz_target!(init: write_seeds("rpc", seeds()), |bytes: &[u8]| {
    let mut stream = bytes;
    while let Ok(record) = rpc::read_record(&mut stream, LIMIT) {
        assert!(record.len() <= LIMIT);
        check_record(&record);
    }
    check_envelopes(bytes);
    check_messages(bytes);
});

fn check_record(record: &[u8]) {
    let join = |sent: Vec<u8>| rpc::read_record(&mut &sent[..], sent.len()).unwrap();
    if let Ok(call) = Call::decode(record) {
        assert!(record.starts_with(call.signed));
        _ = Procedure::of(call.header.procedure);
        let record = join(call.header.record(call.verifier, call.body));
        let again = Call::decode(&record).unwrap();
        assert_eq!(again.signed, call.header.encode());
        assert_eq!(
            (again.header, again.verifier, again.body),
            (call.header, call.verifier, call.body)
        );
    }
    if let Ok(answer) = Answer::decode(record, XID) {
        assert!(Answer::decode(&join(answer.record(XID)), XID) == Ok(answer));
    }
}

fn check_envelopes(bytes: &[u8]) {
    if let Ok(result) = InitResult::decode(bytes) {
        let encoded = result.encode();
        assert_eq!(InitResult::decode(&encoded).unwrap().encode(), encoded);
    }
    if let Ok(token) = rpc::decode_token(bytes) {
        assert_eq!(rpc::decode_token(&rpc::encode_token(token)), Ok(token));
    }
}

fn check_messages(bytes: &[u8]) {
    if let Ok(position) = mit::decode_position(bytes) {
        assert!(bytes.starts_with(&mit::encode_position(position)));
    }
    if let Ok(status) = mit::decode_resync_reply(bytes) {
        assert_eq!(mit::decode_resync_reply(&mit::encode_resync_reply(status)), Ok(status));
    }
    if let Ok(update) = MitUpdate::decode(bytes) {
        check_update(&update);
    }
    if let Ok(reply) = UpdatesReply::decode(bytes) {
        reply.updates.iter().for_each(check_update);
        assert_eq!(UpdatesReply::decode(&reply.encode()), Ok(reply));
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let updates = sample_updates();
    let last = updates[0].position;
    let handle = b"handle";
    let verifier = b"verifier";
    let body = &rpc::encode_token(b"sealed");
    let call = |control: Option<Control>| {
        let credential = control.map(|control| Credential {
            control,
            sequence: 1,
            service: rpc::PRIVACY,
            handle: handle.into(),
        });
        let program = mit::PROGRAM;
        let version = mit::VERSION;
        CallHeader { xid: XID, program, version, procedure: 1, credential }.record(verifier, body)
    };
    let mut seeds = vec![
        call(None),
        [call(Some(Control::Init)), call(Some(Control::Data))].concat(),
        Answer::Accepted { verifier, status: rpc::accept::SUCCESS, body }.record(XID),
        Answer::Denied(rpc::deny::TOOWEAK).record(XID),
        InitResult { handle, major: 0, window: 32, token: b"token" }.encode(),
        mit::encode_position(last),
        mit::encode_resync_reply(Status::Ok),
        UpdatesReply::bare(Status::Busy).encode(),
    ];
    seeds.extend(updates.iter().map(MitUpdate::encode));
    seeds.extend(
        updates
            .chunks(2)
            .map(|pair| UpdatesReply { last, updates: pair.into(), status: Status::Ok }.encode()),
    );
    seeds
}
