//! XDR (RFC 4506). No length is believed before the bytes that it counts are seen to be there.

use kreplica_dump::{Position, Serial, Timestamp};

use crate::Malformed;

pub(super) struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or_else(|| Malformed::new("a message ends too soon"))
    }

    pub fn word(&mut self) -> Result<u32, Malformed> {
        Ok(self.take(4)?.iter().fold(0, |word, &byte| word << 8 | u32::from(byte)))
    }

    /// A 16-bit value, which XDR widens with or without its sign.
    pub fn short(&mut self) -> Result<u16, Malformed> {
        match self.word()?.cast_signed() {
            value @ -0x8000..=0xffff => Ok(value as u16),
            _ => Err(Malformed::new("a 16-bit field is out of range")),
        }
    }

    pub fn opaque(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.word()? as usize;
        let bytes = self.take(length)?;
        self.take(length.next_multiple_of(4) - length).map(|_| bytes)
    }

    pub fn list<T>(
        &mut self,
        most: usize,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        let count = self.word()? as usize;
        if count > most {
            return Err(Malformed::new("a list is too long"));
        }
        // Collecting into a `Result` allocates nothing in advance, so a false count costs no
        // memory.
        (0..count).map(|_| item(self)).collect()
    }

    pub fn position(&mut self) -> Result<Position, Malformed> {
        Ok(Position {
            serial: Serial(self.word()?),
            seconds: Timestamp(self.word()?),
            microseconds: self.word()?,
        })
    }
}

#[derive(Default)]
pub(super) struct Output(pub Vec<u8>);

impl Output {
    pub fn words(&mut self, words: &[u32]) -> &mut Self {
        words.iter().for_each(|word| self.0.extend(word.to_be_bytes()));
        self
    }

    pub fn short(&mut self, value: i16) -> &mut Self {
        self.words(&[i32::from(value).cast_unsigned()])
    }

    pub fn opaque(&mut self, bytes: &[u8]) -> &mut Self {
        self.words(&[bytes.len() as u32]).0.extend(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn list<T>(
        &mut self,
        items: &[T],
        mut item: impl for<'o> FnMut(&'o mut Self, &T) -> &'o mut Self,
    ) -> &mut Self {
        self.words(&[items.len() as u32]);
        items.iter().fold(self, |output, each| item(output, each))
    }

    pub fn position(&mut self, position: Position) -> &mut Self {
        self.words(&[position.serial.0, position.seconds.0, position.microseconds])
    }

    pub fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.0)
    }
}
