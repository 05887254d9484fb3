//! A parsed JSON value, and typed access to it whose every fault names the field.
//!
//! serde's derived readers do not name the field, and quote a value that may be a key.
//! `serde_json::Value` lets a repeated field overrule the first one.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::fmt::{self, Display};

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use crate::error::Fault;
use crate::fields::Parsed;

/// The shortest key has 32 hex digits, so a name of this length cannot be one.
const LONGEST_NAME_SHOWN: usize = 31;

/// A record with the most keys, tagged values and strings has fewer names and values than this.
/// The limit bounds memory, because a value takes many times the room of its text.
const MAX_VALUES: usize = 600_000;

pub(super) enum Value<'a> {
    Null,
    Boolean,
    /// Every number that a record can hold is exact in this type.
    Number(f64),
    Text(Cow<'a, str>),
    List(Vec<Value<'a>>),
    Object(Vec<(Cow<'a, str>, Value<'a>)>),
}

impl<'a> Value<'a> {
    pub fn parse(text: &'a [u8]) -> Parsed<Self> {
        let progress = Progress::default();
        let mut input = serde_json::Deserializer::from_slice(text);
        let parsed = Builder(&progress).deserialize(&mut input);
        parsed.and_then(|value| input.end().map(|()| value)).map_err(|error| {
            let message = error.to_string();
            let message = message.split(" at line ").next().unwrap_or_default();
            let fault = if error.is_data() {
                invalid(message)
            } else if str::from_utf8(text).is_err() {
                invalid("the record is not UTF-8, as JSON must be; save the file as UTF-8")
            } else {
                invalid(format_args!("this is not JSON: {message}"))
            };
            progress.path.take().iter().fold(fault, |fault, step| fault.under(step))
        })
    }

    pub fn text(&self) -> Parsed<&str> {
        match self {
            Self::Text(text) => Ok(text),
            _ => Err(self.is_not("text")),
        }
    }

    /// A whole number, however it is spelled: `86400`, `86400.0` or `8.64e4`.
    pub fn number<N: Whole>(&self) -> Parsed<N> {
        let expected = || format!("a whole number from {} to {}", N::LEAST, N::MOST);
        match *self {
            Self::Number(number) if number.fract() != 0.0 => {
                Err(invalid(format!("expected {}, not a fraction", expected())))
            }
            Self::Number(number) => N::try_from(number as i64)
                .map_err(|_| invalid(format!("out of range; expected {}", expected()))),
            _ => Err(self.is_not(&expected())),
        }
    }

    pub fn list<T>(&self, read: impl Fn(&Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let Self::List(items) = self else { return Err(self.is_not("a list")) };
        if i16::try_from(items.len()).is_err() {
            return Err(invalid("a list holds at most 32,767 items"));
        }
        let read = |(index, item)| read(item).map_err(|fault| fault.under(&format!("[{index}]")));
        items.iter().enumerate().map(read).collect()
    }

    pub fn object(&self) -> Parsed<Object<'_>> {
        match self {
            Self::Object(fields) => Ok(Object(fields)),
            _ => Err(self.is_not("an object")),
        }
    }

    #[cold]
    pub fn is_not(&self, expected: &str) -> Box<Fault> {
        let found = match self {
            Self::Null => "null",
            Self::Boolean => "true or false",
            Self::Number(_) => "a number",
            Self::Text(_) => "text",
            Self::List(_) => "a list",
            Self::Object(_) => "an object",
        };
        invalid(format!("expected {expected}, not {found}"))
    }
}

/// A fault of the value in hand. The objects and lists around it add its place.
#[cold]
pub(super) fn invalid(cause: impl Display) -> Box<Fault> {
    Box::new(Fault::of_line(cause.to_string()))
}

/// An integer type of a record.
pub(super) trait Whole: TryFrom<i64> {
    const LEAST: i64;
    const MOST: i64;
}

macro_rules! whole {
    ($($type:ty),*) => {$(
        impl Whole for $type {
            const LEAST: i64 = <$type>::MIN as i64;
            const MOST: i64 = <$type>::MAX as i64;
        }
    )*};
}

whole!(i16, u16, i32, u32);

#[derive(Clone, Copy)]
pub(super) struct Object<'a>(&'a [(Cow<'a, str>, Value<'a>)]);

impl<'a> Object<'a> {
    /// Refuses a field that is unknown or repeated. There are at most 64 `known` ones.
    pub fn allow_only(self, known: &[&str]) -> Parsed<Self> {
        let mut seen = 0u64;
        for (name, _) in self.0 {
            let Some(index) = known.iter().position(|known| known == name) else {
                let cause = format!("unknown field; expected one of {}", known.join(", "));
                return Err(Fault::of_field(shown(name), cause));
            };
            if seen & 1 << index != 0 {
                return Err(Fault::of_field(name, "the field is given twice; delete one"));
            }
            seen |= 1 << index;
        }
        Ok(self)
    }

    /// Reads every field, whatever its name.
    pub fn each(self, mut read: impl FnMut(&'a str, &'a Value<'a>) -> Parsed<()>) -> Parsed<()> {
        self.0.iter().try_for_each(|(name, value)| {
            read(name, value).map_err(|fault| fault.under(&shown(name)))
        })
    }

    pub fn required<T>(self, name: &str, read: impl Fn(&'a Value<'a>) -> Parsed<T>) -> Parsed<T> {
        let value = self.get(name).ok_or_else(|| Fault::of_field(name, "the field is missing"))?;
        read(value).map_err(|fault| fault.under(name))
    }

    /// A field that may be left out, but not be null, which is what jq makes of a misspelling.
    pub fn or_default<T: Default>(
        self,
        name: &str,
        read: impl Fn(&'a Value<'a>) -> Parsed<T>,
    ) -> Parsed<T> {
        match self.get(name) {
            None => Ok(T::default()),
            Some(value) => read(value).map_err(|fault| fault.under(name)),
        }
    }

    /// A field that may be left out or be null.
    pub fn optional<T>(
        self,
        name: &str,
        read: impl Fn(&'a Value<'a>) -> Parsed<T>,
    ) -> Parsed<Option<T>> {
        match self.get(name) {
            None | Some(Value::Null) => Ok(None),
            Some(value) => read(value).map(Some).map_err(|fault| fault.under(name)),
        }
    }

    fn get(self, name: &str) -> Option<&'a Value<'a>> {
        self.0.iter().find(|(given, _)| given == name).map(|(_, value)| value)
    }
}

fn shown(name: &str) -> String {
    if name.len() > LONGEST_NAME_SHOWN {
        format!("(a name of {} bytes)", name.len())
    } else {
        crate::Escaped(name.as_bytes()).to_string()
    }
}

/// Builds a [`Value`].
#[derive(Clone, Copy)]
struct Builder<'p>(&'p Progress);

#[derive(Default)]
struct Progress {
    values: Cell<usize>,
    /// After an error, the path to it, with the innermost step first.
    path: RefCell<Vec<String>>,
}

impl<'a> DeserializeSeed<'a> for Builder<'_> {
    type Value = Value<'a>;

    fn deserialize<D: Deserializer<'a>>(self, input: D) -> Result<Value<'a>, D::Error> {
        self.0.values.set(self.0.values.get() + 1);
        if self.0.values.get() > MAX_VALUES {
            return Err(D::Error::custom("the record holds more values than any record can"));
        }
        input.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for Builder<'_> {
    type Value = Value<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value<'a>, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Value<'a>, E> {
        Ok(Value::Boolean)
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value<'a>, E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value<'a>, E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value<'a>, E> {
        Ok(Value::Number(number))
    }

    fn visit_borrowed_str<E>(self, text: &'a str) -> Result<Value<'a>, E> {
        Ok(Value::Text(text.into()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Value<'a>, E> {
        Ok(Value::Text(text.to_owned().into()))
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut input: A) -> Result<Value<'a>, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = input
            .next_element_seed(self)
            .inspect_err(|_| self.0.path.borrow_mut().push(format!("[{}]", items.len())))?
        {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn visit_map<A: MapAccess<'a>>(self, mut input: A) -> Result<Value<'a>, A::Error> {
        let mut fields = Vec::new();
        while let Some(Value::Text(name)) = input.next_key_seed(self)? {
            let value = input
                .next_value_seed(self)
                .inspect_err(|_| self.0.path.borrow_mut().push(shown(&name)))?;
            fields.push((name, value));
        }
        Ok(Value::Object(fields))
    }
}
