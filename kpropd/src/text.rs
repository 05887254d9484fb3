//! Reads the small files that administrators edit.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

const MAX_BYTES: u64 = 16 << 20;

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark.
pub fn read(path: &Path) -> Result<String> {
    let attempt = || {
        let file = std::fs::File::open(path)?;
        let mut bytes = Vec::new();
        let decoder = DecodeReaderBytesBuilder::new().strip_bom(true).build(file);
        decoder.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 16 MiB");
        ensure!(!bytes.contains(&0), "it is not text; save it as UTF-8");
        Ok(String::from_utf8_lossy(&bytes).replace("\r\n", "\n").replace('\r', "\n"))
    };
    attempt().with_context(|| format!("cannot read {}", path.display()))
}

/// The lines that say something, numbered from 1, trimmed and without `#` comments.
pub fn read_lines(path: &Path) -> Result<Vec<(usize, String)>> {
    let text = read(path)?;
    let lines = text.lines().map(|line| without_comment(line).trim().to_owned());
    Ok((1..).zip(lines).filter(|(_, line)| !line.is_empty()).collect())
}

/// A comment starts at a `#` that opens a word.
fn without_comment(line: &str) -> &str {
    let opens_word =
        |&index: &usize| line[..index].chars().next_back().is_none_or(char::is_whitespace);
    line.match_indices('#')
        .map(|(index, _)| index)
        .find(opens_word)
        .map_or(line, |index| &line[..index])
}
