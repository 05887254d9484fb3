//! Dumps to test with.

use std::fs::File;
use std::path::{Path, PathBuf};

use kreplica_dump::{
    Attributes, Format, Key, Policy, Principal, Reader, Record, Timestamp, Writer,
};

use crate::REALM;

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures").join(name)
}

/// Rewrites a dump. A principal for which `keep` gives false is left out.
pub fn edit_dump(dump: &[u8], mut keep: impl FnMut(&mut Principal) -> bool) -> Vec<u8> {
    let mut reader = Reader::new(dump, "dump").unwrap();
    let mut writer = Writer::new(Vec::new(), reader.header());
    while let Some(record) = reader.next_record().unwrap() {
        if let Record::Principal(principal) = record
            && !keep(principal)
        {
            continue;
        }
        writer.write(record).unwrap();
    }
    writer.finish().unwrap()
}

/// A principal as kadmin makes them: two AES keys, four tagged values, and a policy unless it is
/// one of the quarter that are hosts. The key bytes are seeded noise.
pub fn synthetic_principal(index: u32) -> Principal {
    let mut principal = Principal::default();
    let mut rng = fastrand::Rng::with_seed(index.into());
    let (name, policy): (_, &[u8]) = match index % 4 {
        0 => (format!("host/node{index:08}.example.com@{REALM}"), &[0; 8]),
        _ => (format!("u{index:08}@{REALM}"), b"\0\0\0\x06bench\0\0\0\0\0\x08\0"),
    };
    principal.name = name.parse().unwrap();
    principal.attributes = Attributes::REQUIRES_PREAUTH;
    principal.max_life = 86400;
    principal.counters.last_success = Timestamp(1_750_000_000 + index % 86400);
    if index % 50 == 1 {
        principal.counters.last_failed = Timestamp(1_750_100_000);
        principal.counters.fail_auth_count = 2;
    }
    let time = (1_700_000_000 + index % 50_000_000).to_le_bytes();
    principal.set_tl(1, time);
    principal.set_tl(8, [1, 0]);
    principal.set_tl(2, [&time, format!("root/admin@{REALM}\0").as_bytes()].concat());
    principal.set_tl(3, [b"\x12\x34\x5c\x01", policy, &[0; 12]].concat());
    for (enctype, bits, length) in [(18, 32, 62), (17, 16, 46)] {
        let mut contents = vec![bits, 0];
        contents.resize(length, 0);
        rng.fill(&mut contents[2..]);
        principal.keys.push(Key { kvno: 1, enctype, contents: contents.into(), salt: None });
    }
    principal
}

/// The policy of the synthetic users.
pub fn synthetic_policy() -> Policy {
    let mut policy = Policy::new("bench".parse().unwrap());
    policy.password_min_length = 8;
    policy.max_failures = 5;
    policy.failure_interval = 180;
    policy.lockout_duration = 60;
    policy
}

/// Writes `count` synthetic principals and the records of the dump `base`, in MIT's order.
pub fn write_synthetic_dump(path: &Path, count: u32, base: &Path) {
    let mut principals = Vec::new();
    let mut policies = vec![synthetic_policy()];
    for record in Reader::open(base).unwrap() {
        match record.unwrap() {
            Record::Principal(principal) => principals.push(principal),
            Record::Policy(policy) => policies.push(policy),
        }
    }
    policies.sort_by(|a, b| a.name.cmp(&b.name));
    let mut principals = principals.into_iter().peekable();
    let mut writer = Writer::new(File::create(path).unwrap(), Format::V7);
    let hosts_then_users = (0..count).step_by(4).chain((0..count).filter(|index| index % 4 != 0));
    for synthetic in hosts_then_users.map(synthetic_principal) {
        while let Some(principal) = principals.next_if(|principal| principal.name < synthetic.name)
        {
            writer.write_principal(&principal).unwrap();
        }
        writer.write_principal(&synthetic).unwrap();
    }
    principals.for_each(|principal| writer.write_principal(&principal).unwrap());
    policies.iter().for_each(|policy| writer.write_policy(policy).unwrap());
    writer.finish().unwrap().sync_all().unwrap();
}
