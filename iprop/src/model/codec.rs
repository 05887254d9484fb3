//! Little-endian fields, of which stored records are made.

use kreplica_dump::{Octets, TlData};

use crate::Malformed;

pub(crate) struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or_else(|| Malformed::new("a record ends too soon"))
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N)?);
        Ok(array)
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_le_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_le_bytes)
    }

    /// Reads a length and then that many bytes.
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.u16()?;
        self.take(length.into())
    }

    #[inline]
    pub fn octets(&mut self, into: &mut Octets) -> Result<(), Malformed> {
        self.bytes()?.clone_into(into);
        Ok(())
    }

    /// Reads a type number and the bytes that go with it.
    #[inline]
    pub fn typed(&mut self, kind: &mut i16, into: &mut Octets) -> Result<(), Malformed> {
        *kind = self.u16()?.cast_signed();
        self.octets(into)
    }

    /// As [`Self::typed`], but passes over the bytes and gives only the type.
    #[inline]
    pub fn skip_typed(&mut self) -> Result<i16, Malformed> {
        let kind = self.u16()?.cast_signed();
        self.bytes().map(|_| kind)
    }

    pub fn tl_data(&mut self, values: &mut Vec<TlData>) -> Result<(), Malformed> {
        self.list(values, |decoder, value| decoder.typed(&mut value.kind, &mut value.contents))
    }

    /// Reads a count and then that many items, reusing the buffers in `items`.
    #[inline]
    pub fn list<T: Default>(
        &mut self,
        items: &mut Vec<T>,
        item: impl Fn(&mut Self, &mut T) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        let count = usize::from(self.u16()?);
        if count > self.0.len() {
            return Err(Malformed::new("a record counts more items than it holds"));
        }
        items.resize_with(count, T::default);
        items.iter_mut().try_for_each(|each| item(self, each))
    }

    pub fn end(self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed::new("bytes follow a record's end")) }
    }
}

/// Lengths and counts fit in 16 bits, which `Record::validate` or the dump reader has checked.
pub(crate) struct Encoder<'a>(pub &'a mut Vec<u8>);

impl Encoder<'_> {
    #[inline]
    pub fn u16(&mut self, value: u16) {
        self.0.extend_from_slice(&value.to_le_bytes());
    }

    #[inline]
    pub fn words(&mut self, values: &[u32]) {
        values.iter().for_each(|value| self.0.extend_from_slice(&value.to_le_bytes()));
    }

    #[inline]
    pub fn octets(&mut self, bytes: &[u8]) {
        self.u16(bytes.len() as u16);
        self.0.extend_from_slice(bytes);
    }

    #[inline]
    pub fn typed(&mut self, kind: i16, bytes: &[u8]) {
        self.u16(kind.cast_unsigned());
        self.octets(bytes);
    }
}
