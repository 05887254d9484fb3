//! What the targets share: their seeds, and the checks on an update in MIT's form.
//!
//! No corpus is committed. Each target makes its seeds from `fixtures/` as it starts, which is
//! before libFuzzer reads the corpus.

use std::fs;
use std::path::Path;

use kreplica_dump::{Principal, Reader, Record};
use kreplica_iprop::mit::ulog::{Entry, HEADER_BYTES, Header};
use kreplica_iprop::mit::{Leniency, MitUpdate};
use kreplica_iprop::{Change, Name, Update};

/// Adds seeds to the corpus that cargo-fuzz gives `target` by default.
pub fn write_seeds(target: &str, seeds: impl IntoIterator<Item = Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (index, seed) in seeds.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).unwrap();
    }
}

/// The bytes of a file under `fixtures/`.
pub fn fixture(path: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures").join(path)).unwrap()
}

/// The header and the blocks of the sample update log.
pub fn sample_log() -> (Vec<u8>, Vec<Vec<u8>>) {
    let file = fixture("ulog/principal.ulog");
    let block_bytes = Header::decode(&file).unwrap().block_bytes;
    let (header, ring) = file.split_at(HEADER_BYTES);
    (header.to_vec(), ring.chunks(block_bytes.into()).map(Vec::from).collect())
}

/// The updates in that log.
pub fn sample_updates() -> Vec<MitUpdate> {
    sample_log().1.iter().filter_map(|block| Entry::decode(block).unwrap().update).collect()
}

/// An update must survive its own encoding, apply without a panic, and be fit to pass on.
pub fn check_update(update: &MitUpdate) {
    thread_local! {
        static SAMPLE: Principal = Reader::new(&fixture("ulog/before.dump")[..], "before.dump")
            .unwrap()
            .find_map(|record| record.unwrap().into_principal())
            .unwrap();
    }
    assert_eq!(MitUpdate::decode(&update.encode()).as_ref(), Ok(update));

    let mut existing = SAMPLE.with(Principal::clone);
    existing.name = update.name.clone();
    for old in [None, Some(existing)] {
        let strict = update.apply(old.clone(), Leniency::Strict);
        let approximate = update.apply(old, Leniency::Approximate);
        if !strict.as_ref().is_err_and(|unfit| unfit.has_approximation()) {
            assert_eq!(strict, approximate);
        }
        if let Ok(principal) = approximate {
            check_passing_on(update, principal);
        }
    }
}

fn check_passing_on(cause: &MitUpdate, principal: Option<Principal>) {
    // `describe` takes only the name from the change.
    let update = Update {
        origin: None,
        position: cause.position,
        change: Change::Delete(Name::Principal(cause.name.clone())),
        ends_commit: true,
        removes_value: false,
        mit_position: None,
    };
    let described = MitUpdate::describe(&update, principal.as_ref()).unwrap();
    assert_eq!(MitUpdate::decode(&described.encode()).as_ref(), Ok(&described));
    let copy = described.apply(None, Leniency::Strict).unwrap();
    assert_eq!(copy.as_ref().map(|it| &it.keys), principal.as_ref().map(|it| &it.keys));
    _ = principal.map(|principal| Record::Principal(principal).validate());
}
