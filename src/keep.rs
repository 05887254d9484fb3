//! How long to keep something, on the command line.

use kreplica_lockout::Seconds;

/// Reads a time as kadmin does, but refuses the forms that could mean far longer than they would be
/// taken for. Such a mistake would erase what was meant to be kept.
pub fn parse(text: &str) -> Result<Seconds, &'static str> {
    let text = text.trim();
    if text.eq_ignore_ascii_case("never") {
        return Err("give a time with its unit, such as 3650d");
    }
    if text.contains('M') && !text.to_ascii_lowercase().contains("min") {
        return Err("M could be minutes or months; write m for minutes, or give a number of days");
    }
    let time: Seconds = text.parse()?;
    if time.0 > 0 && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("give the time a unit, such as 30d, 12h or 90s");
    }
    Ok(time)
}
