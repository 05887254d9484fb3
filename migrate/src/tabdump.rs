//! The tables of `kdb5_util tabdump`, byte for byte.

use std::fmt::Display;
use std::io::{self, Write};
use std::str::FromStr;

use kreplica_dump::{Attributes, Enctype, Principal, Timestamp};

/// A table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Table {
    name: &'static str,
    columns: &'static str,
    rows: Rows,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rows {
    Alias,
    KeyData,
    KeyInfo,
    Flags,
    Lockout,
    Meta,
    Strings,
    TicketPolicy,
}

const TABLES: [Table; 8] = [
    Table { name: "alias", columns: "aliasname targetname", rows: Rows::Alias },
    Table {
        name: "keydata",
        columns: "name keyindex kvno enctype key salttype salt",
        rows: Rows::KeyData,
    },
    Table {
        name: "keyinfo",
        columns: "name keyindex kvno enctype salttype salt",
        rows: Rows::KeyInfo,
    },
    Table { name: "princ_flags", columns: "name flag value", rows: Rows::Flags },
    Table {
        name: "princ_lockout",
        columns: "name last_success last_failed fail_count",
        rows: Rows::Lockout,
    },
    Table {
        name: "princ_meta",
        columns: "name modby modtime lastpwd policy mkvno hist_kvno",
        rows: Rows::Meta,
    },
    Table { name: "princ_stringattrs", columns: "name key value", rows: Rows::Strings },
    Table {
        name: "princ_tktpolicy",
        columns: "name expiration pw_expiration max_life max_renew_life",
        rows: Rows::TicketPolicy,
    },
];

impl FromStr for Table {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let table = TABLES.into_iter().find(|table| table.name == name);
        table.ok_or_else(|| format!("the tables are {}", TABLES.map(|table| table.name).join(", ")))
    }
}

/// How a table is written.
#[derive(Clone, Copy, Debug, Default)]
pub struct Style {
    /// `-H`: no line of column names.
    pub omit_header: bool,
    /// `-c`: commas and quotes, not tabs.
    pub csv: bool,
    /// `-e`: nothing, not `-1`, for empty data.
    pub empty_hex: bool,
    /// `-n`: numbers for times, flags and types.
    pub numeric: bool,
    /// An apostrophe before any text that a spreadsheet would take for a formula.
    pub spreadsheet: bool,
}

/// A table being written.
pub struct Tabulator<W> {
    output: W,
    table: Table,
    style: Style,
    row: Vec<u8>,
    /// The name of each flag, or its value.
    flags: Vec<String>,
    /// The first text that a spreadsheet would take for a formula.
    formula: Option<Vec<u8>>,
}

impl<W: Write> Tabulator<W> {
    /// Starts a table. `output` should be buffered.
    pub fn new(output: W, table: Table, style: Style) -> io::Result<Self> {
        let flag = |bit: u32| {
            if style.numeric {
                format!("{:#010x}", 1u32 << bit)
            } else {
                Attributes(1 << bit).names().collect()
            }
        };
        let mut this = Self {
            output,
            table,
            style,
            row: Vec::new(),
            flags: (0..32).map(flag).collect(),
            formula: None,
        };
        if !style.omit_header {
            table.columns.split(' ').fold(&mut this, Self::plain).end()?;
        }
        Ok(this)
    }

    /// Adds a principal's rows. `master_key` is the realm's `K/M`, if it has one.
    pub fn write(
        &mut self,
        principal: &Principal,
        master_key: Option<&Principal>,
    ) -> io::Result<()> {
        let name = principal.name.as_bytes();
        let counters = principal.counters;
        match self.table.rows {
            Rows::Alias => principal
                .alias_target()
                .map_or(Ok(()), |target| self.text(name).text(target.as_bytes()).end()),
            Rows::KeyData | Rows::KeyInfo => self.keys(principal),
            Rows::Flags => (0..32).try_for_each(|bit| {
                let flag = self.flags[bit].clone();
                let value = principal.attributes.0 >> bit & 1;
                let is_listed = value == 1 || self.style.numeric || !flag.starts_with("0x");
                if is_listed { self.text(name).plain(flag).plain(value).end() } else { Ok(()) }
            }),
            Rows::Lockout => self
                .text(name)
                .time(counters.last_success)
                .time(counters.last_failed)
                .plain(counters.fail_auth_count.cast_signed())
                .end(),
            Rows::Meta => {
                let (at, by) = principal.last_modification().unzip();
                let policy = principal.policy();
                // Keys from before master keys had versions are under the oldest.
                let oldest = || master_key?.keys.iter().map(|key| key.kvno).min();
                self.text(name)
                    .text(by.as_ref().map_or(&[], |by| by.as_bytes()))
                    .time(at.unwrap_or_default());
                self.time(principal.last_password_change())
                    .text(policy.as_ref().map_or(&[], |policy| policy.as_bytes()));
                self.plain(crate::master_key_version(principal).or_else(oldest).unwrap_or(1));
                self.plain(principal.password_history().map_or(0, |history| history.key_version))
                    .end()
            }
            Rows::Strings => principal
                .strings()
                .try_for_each(|(key, value)| self.text(name).text(key).text(value).end()),
            Rows::TicketPolicy => {
                self.text(name).time(principal.expiration).time(principal.password_expiration);
                self.plain(principal.max_life).plain(principal.max_renewable_life).end()
            }
        }
    }

    /// Gives back the output, and the first text that a spreadsheet would take for a formula.
    pub fn finish(self) -> (W, Option<Vec<u8>>) {
        (self.output, self.formula)
    }

    fn keys(&mut self, principal: &Principal) -> io::Result<()> {
        // MIT's database layer hands keys over newest first.
        let mut keys: Vec<_> = principal.keys.iter().collect();
        keys.sort_by_key(|key| std::cmp::Reverse(key.kvno));
        for (index, key) in keys.into_iter().enumerate() {
            let salt = key.salt.clone().unwrap_or_default();
            let numeric = self.style.numeric;
            self.text(principal.name.as_bytes()).plain(index).plain(key.kvno);
            if numeric {
                self.plain(key.enctype)
            } else {
                self.plain(Enctype(key.enctype))
            };
            if self.table.rows == Rows::KeyData {
                self.hex(&key.contents);
            }
            let names = [(0, "normal"), (2, "norealm"), (3, "onlyrealm"), (4, "special")];
            match names.iter().find(|(kind, _)| *kind == salt.kind && !numeric) {
                Some((_, name)) => self.plain(name),
                None => self.plain(salt.kind),
            };
            self.hex(&salt.contents).end()?;
        }
        Ok(())
    }

    fn text(&mut self, text: &[u8]) -> &mut Self {
        let is_formula = text.first().is_some_and(|first| b"=+-@\t\r".contains(first));
        if is_formula && !self.style.spreadsheet {
            self.formula.get_or_insert_with(|| text.into());
        }
        let is_special = |byte: &u8| {
            b",\n\"".contains(byte) || (self.style.spreadsheet && b"\r;".contains(byte))
        };
        let quote = (self.style.csv && text.iter().any(is_special)).then_some(b'"');
        self.row.extend(quote);
        self.row.extend((is_formula && self.style.spreadsheet).then_some(b'\''));
        for &byte in text {
            self.row.push(byte);
            self.row.extend(quote.filter(|&quote| quote == byte));
        }
        self.row.extend(quote);
        self.plain("")
    }

    fn time(&mut self, time: Timestamp) -> &mut Self {
        match time.0 {
            seconds if self.style.numeric => self.plain(seconds.cast_signed()),
            0 => self.plain("1970-01-01T00:00:00Z"),
            _ => self.plain(time),
        }
    }

    fn hex(&mut self, bytes: &[u8]) -> &mut Self {
        if bytes.is_empty() && !self.style.empty_hex {
            self.plain(-1)
        } else {
            self.plain(const_hex::encode(bytes))
        }
    }

    /// A field that needs no quoting, and the separator after it.
    fn plain(&mut self, value: impl Display) -> &mut Self {
        // Writing to a vector cannot fail.
        let _ = write!(self.row, "{value}{}", if self.style.csv { ',' } else { '\t' });
        self
    }

    fn end(&mut self) -> io::Result<()> {
        self.row.pop();
        self.row.push(b'\n');
        self.output.write_all(&self.row).inspect(|()| self.row.clear())
    }
}
