//! Any bytes as MIT's update log file.

#![no_main]

use kreplica_fuzz::{check_update, sample_log, write_seeds};
use kreplica_iprop::mit::ulog::{Entry, HEADER_BYTES, Header};
use libfuzzer_sys::fuzz_target;

fuzz_target!(init: write_seeds("ulog", seeds()), |file: &[u8]| {
    let Ok(header) = Header::decode(file) else { return };
    for block in file[HEADER_BYTES..].chunks(header.block_bytes.into()) {
        let position = Entry::position_in(block);
        if let Ok(entry) = Entry::decode(block) {
            assert_eq!(position, Some(entry.position));
            assert_eq!(entry.update.is_some(), entry.size > 0);
            if let Some(update) = &entry.update { check_update(update); }
        }
    }
});

/// The header with each block, less most of its padding, and once with two whole blocks.
fn seeds() -> Vec<Vec<u8>> {
    let (header, blocks) = sample_log();
    let used = |block: &[u8]| block.len().min(Entry::decode(block).unwrap().size as usize + 64);
    let singles = blocks.iter().map(|block| [&header, &block[..used(block)]].concat());
    singles.chain([[header.clone(), blocks[..2].concat()].concat()]).collect()
}
