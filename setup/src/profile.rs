//! Edits the text of `kdc.conf`, and leaves every line that it does not need exactly as it is.
//!
//! It follows the rules of MIT's parser, but the caller must still have MIT's library read the
//! result: a file that this one includes, or `krb5.conf`, can override it.

use kreplica_krb5::library_name;

/// Starts a line that was turned off, and that [`Profile::restore`] turns on again.
const TURNED_OFF: &[u8] = b"# before kreplica: ";

#[derive(Clone)]
pub(crate) struct Profile {
    /// Each with its line end.
    lines: Vec<Vec<u8>>,
}

/// What a line is, and where.
struct Line {
    kind: Kind,
    /// The section and the subsections that it is in, or that it opens.
    place: Vec<Vec<u8>>,
}

#[derive(PartialEq)]
enum Kind {
    /// After it, the contents of its place begin.
    Opening,
    Setting {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    Other,
}

impl Profile {
    pub fn new(text: &[u8]) -> Self {
        Self { lines: text.split_inclusive(|&byte| byte == b'\n').map(Vec::from).collect() }
    }

    pub fn text(&self) -> Vec<u8> {
        self.lines.concat()
    }

    /// Makes `library` the `db_library` of a subsection of `[dbmodules]`.
    pub fn set_library(&mut self, module: &str, library: &str) {
        self.turn_off("dbmodules", module, "db_library");
        let setting = format!("        db_library = {library}");
        let opening = format!("    {module} = {{");
        if let Some(index) = self.opening(&["dbmodules", module]) {
            self.insert(index + 1, &[&setting]);
        } else if let Some(index) = self.opening(&["dbmodules"]) {
            self.insert(index + 1, &[&opening, &setting, "    }"]);
        } else {
            self.insert(self.lines.len(), &["", "[dbmodules]", &opening, &setting, "    }"]);
        }
    }

    /// Makes a comment of each line that sets `name` in a subsection.
    pub fn turn_off(&mut self, section: &str, subsection: &str, name: &str) {
        for index in self.settings(&[section, subsection], |found, _| found == name.as_bytes()) {
            self.lines[index].splice(0..0, TURNED_OFF.iter().copied());
        }
    }

    /// Takes `db_library = LIBRARY` out of a module's subsection, and turns on what was turned off
    /// there and in the realm's subsection.
    pub fn restore(&mut self, realm: &str, module: &str, library: &str) {
        let is_ours = |name: &[u8], value: &[u8]| {
            name == b"db_library" && library_name(&String::from_utf8_lossy(value)) == library
        };
        for index in self.settings(&["dbmodules", module], is_ours).into_iter().rev() {
            self.lines.remove(index);
        }
        for (line, text) in parse(&self.lines).into_iter().zip(&mut self.lines) {
            let is_of_realm = line.is_in(&["realms", realm]) || line.is_in(&["dbmodules", module]);
            if is_of_realm && text.starts_with(TURNED_OFF) {
                text.drain(..TURNED_OFF.len());
            }
        }
    }

    fn settings(&self, place: &[&str], is_wanted: impl Fn(&[u8], &[u8]) -> bool) -> Vec<usize> {
        let lines = parse(&self.lines).into_iter().enumerate();
        let wanted = lines.filter(|(_, line)| match &line.kind {
            Kind::Setting { name, value } => line.is_in(place) && is_wanted(name, value),
            Kind::Opening | Kind::Other => false,
        });
        wanted.map(|(index, _)| index).collect()
    }

    fn opening(&self, place: &[&str]) -> Option<usize> {
        parse(&self.lines).iter().position(|line| line.kind == Kind::Opening && line.is_in(place))
    }

    fn insert(&mut self, index: usize, lines: &[&str]) {
        let has_crlf = self.lines.first().is_some_and(|line| line.ends_with(b"\r\n"));
        let end = if has_crlf { "\r\n" } else { "\n" };
        let before = index.checked_sub(1).and_then(|index| self.lines.get_mut(index));
        if let Some(unended) = before.filter(|line| !line.ends_with(b"\n")) {
            unended.extend(end.bytes());
        }
        self.lines.splice(index..index, lines.iter().map(|line| format!("{line}{end}").into()));
    }
}

impl Line {
    fn is_in(&self, place: &[&str]) -> bool {
        self.place.iter().map(Vec::as_slice).eq(place.iter().map(|name| name.as_bytes()))
    }
}

fn parse(lines: &[Vec<u8>]) -> Vec<Line> {
    let mut place = Vec::new();
    let classify = |whole: &Vec<u8>| {
        let text = whole.trim_ascii();
        let is_include = [&b"include "[..], b"include\t", b"includedir ", b"includedir\t"]
            .iter()
            .any(|word| whole.starts_with(word));
        // MIT passes over everything before the first section that starts in the first column.
        let is_preamble = place.is_empty() && !whole.starts_with(b"[");
        let kind = match text.first() {
            _ if is_include || is_preamble => Kind::Other,
            None | Some(b'#' | b';') => Kind::Other,
            Some(b'[') => {
                place = vec![before(&text[1..], b']').to_vec()];
                Kind::Opening
            }
            Some(b'{') => Kind::Opening,
            Some(b'}') => {
                place.truncate(place.len().saturating_sub(1).max(1));
                Kind::Other
            }
            Some(_) => relation(text, &mut place),
        };
        Line { kind, place: place.clone() }
    };
    lines.iter().map(classify).collect()
}

/// `NAME = VALUE`, `NAME = {`, or `NAME =` with the brace on the next line.
fn relation(text: &[u8], place: &mut Vec<Vec<u8>>) -> Kind {
    let left = before(text, b'=');
    let Some(value) = text.get(left.len() + 1..) else { return Kind::Other };
    let name = before(left.trim_ascii(), b'*').to_vec();
    match value.trim_ascii() {
        b"{" => {
            place.push(name);
            Kind::Opening
        }
        b"" => {
            place.push(name);
            Kind::Other
        }
        [b'"', quoted @ ..] => Kind::Setting { name, value: before(quoted, b'"').into() },
        value => Kind::Setting { name, value: value.into() },
    }
}

fn before(text: &[u8], stop: u8) -> &[u8] {
    text.split(|&byte| byte == stop).next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moved(text: &str) -> String {
        let mut profile = Profile::new(text.as_bytes());
        profile.set_library("A", "kreplica");
        profile.turn_off("realms", "A", "iprop_enable");
        String::from_utf8(profile.text()).unwrap()
    }

    fn restored(text: &str) -> String {
        let mut profile = Profile::new(text.as_bytes());
        profile.restore("A", "A", "kreplica");
        String::from_utf8(profile.text()).unwrap()
    }

    const BLOCK: &str = "    A = {\n        db_library = kreplica\n    }\n";

    #[test]
    fn a_missing_section_or_subsection_is_added() {
        assert_eq!(moved("[realms]"), format!("[realms]\n\n[dbmodules]\n{BLOCK}"));
        assert_eq!(moved("[dbmodules]\n x = y\n"), format!("[dbmodules]\n{BLOCK} x = y\n"));
    }

    #[test]
    fn what_only_looks_like_the_section_is_passed_over() {
        for text in ["#[dbmodules]\n[realms]\n", " [dbmodules]\n A = {\n }\n[realms]\n"] {
            assert_eq!(moved(text), format!("{text}\n[dbmodules]\n{BLOCK}"));
        }
    }

    #[test]
    fn only_the_realms_own_settings_are_turned_off_and_they_come_back() {
        let text = "# ours\r\n[realms]\r\n B = {\r\n  iprop_enable = true\r\n }\r\n A =\r\n {\r\n  \
            x = {\r\n  iprop_enable = 1\r\n  }\r\n  iprop_enable=yes\r\n }\r\n\
            [dbmodules]\r\n A* = {\r\n  ; db_library = x\r\n\tdb_library* = \"klmdb\"\r\n }*\r\n";
        let expected = text
            .replace("  iprop_enable=yes", "# before kreplica:   iprop_enable=yes")
            .replace("\tdb_library*", "# before kreplica: \tdb_library*")
            .replace("A* = {\r\n", "A* = {\r\n        db_library = kreplica\r\n");
        assert_eq!(moved(text), expected);
        assert_eq!(restored(&expected), text);
    }

    #[test]
    fn restoring_leaves_another_realm_on_the_store() {
        let other = " B = {\n  db_library = kreplica\n# before kreplica: db_library = db2\n }\n";
        let text = format!("[dbmodules]\n{other} A = {{\n  db_library = \"kreplica\"\n }}\n");
        assert_eq!(restored(&text), format!("[dbmodules]\n{other} A = {{\n }}\n"));
    }
}
