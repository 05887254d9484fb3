//! Any bytes as a kprop connection. How they are cut into packets must not matter.

#![no_main]

use std::io::Read;

use kreplica_fuzz::{fixture, write_seeds};
use kreplica_iprop::mit::kprop::{self, GREETING, MAX_FRAME_BYTES};
use libfuzzer_sys::fuzz_target;

fuzz_target!(init: write_seeds("kprop", seeds()), |stream: &[u8]| {
    // An input can exceed the lowest limit, and the highest limit accepts any length.
    for limit in [64, MAX_FRAME_BYTES, usize::MAX] {
        let messages = read_all(stream, limit);
        let (early, late) = stream.split_at(stream.len() / 2);
        assert_eq!(read_all(early.chain(late), limit), messages);

        let framed: Vec<_> = messages.iter().map(|message| kprop::frame(message)).collect();
        assert!(stream.starts_with(&framed.concat()));
        for message in &messages {
            assert!(message.len() <= limit);
            std::hint::black_box(kprop::is_error(message));
            if let Ok(size) = kprop::decode_size(message) {
                assert_eq!(kprop::decode_size(&kprop::encode_size(size)), Ok(size));
            }
        }
    }
});

fn read_all(mut stream: impl Read, limit: usize) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| kprop::read_frame(&mut stream, limit).ok()).collect()
}

fn seeds() -> [Vec<u8>; 3] {
    let dump = fixture("mit-1.22/v7.dump");
    [0, dump.len() as u64, 1 << 32].map(|size| {
        let messages = [GREETING[0], GREETING[1], &kprop::encode_size(size), &dump[..200]];
        messages.map(kprop::frame).concat()
    })
}
