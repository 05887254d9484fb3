use std::fmt;
use std::str::FromStr;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

/// A length of time, read as kadmin reads it and shown like `1d 2h 30m`.
///
/// It takes `90`, `1h30m`, `1:30`, `1:30:00`, `2-01:30:00`, `2 days 3 hours` and `never`. It
/// refuses dates, months and years, whose length depends on the day that they are typed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seconds(pub u32);

impl FromStr for Seconds {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        let seconds = match text.as_str() {
            "never" => Some(0),
            _ if text.contains(':') => clock(&text),
            _ => number(&text).or_else(|| units(&text)),
        };
        let seconds =
            seconds.ok_or("write seconds, or a form like 1h30m, 1:30:00 or \"2 days\"")?;
        i32::try_from(seconds)
            .map(|seconds| Self(seconds.cast_unsigned()))
            .or(Err("the limit is 68 years"))
    }
}

/// Reads a number, and refuses one so long that a sum of such numbers could overflow.
fn number(text: &str) -> Option<u64> {
    (text.len() <= 11 && text.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| text.parse().ok())?
}

fn clock(text: &str) -> Option<u64> {
    let (days, time) = text.split_once('-').unwrap_or(("0", text));
    let parts: Vec<_> = time.split(':').map(number).collect::<Option<_>>()?;
    let (hours, minutes, seconds) = match parts[..] {
        [hours, minutes] if time == text => (hours, minutes, 0),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return None,
    };
    (minutes < 100 && seconds < 100)
        .then_some(number(days)? * DAY + hours * HOUR + minutes * MINUTE + seconds)
}

fn units(mut text: &str) -> Option<u64> {
    let mut total = None;
    while !text.is_empty() {
        let (count, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        let rest = rest.trim_start();
        let (unit, rest) =
            rest.split_at(rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len()));
        let unit = match unit {
            "s" | "sec" | "secs" | "second" | "seconds" => 1,
            "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
            "h" | "hour" | "hours" => HOUR,
            "d" | "day" | "days" => DAY,
            "week" | "weeks" => 7 * DAY,
            "fortnight" | "fortnights" => 14 * DAY,
            _ => return None,
        };
        total = Some(total.unwrap_or(0u64).saturating_add(number(count)? * unit));
        text = rest.trim_start();
    }
    total
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut left = u64::from(self.0);
        let mut parts = Vec::new();
        for (unit, letter) in [(DAY, 'd'), (HOUR, 'h'), (MINUTE, 'm'), (1, 's')] {
            if left >= unit {
                parts.push(format!("{}{letter}", left / unit));
                left %= unit;
            }
        }
        f.pad(&if parts.is_empty() { "0".into() } else { parts.join(" ") })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_shown_can_be_read_back() {
        assert_eq!(Seconds(93_784).to_string(), "1d 2h 3m 4s");
        for seconds in [0, 1, 60, 3601, 86_400, 2_147_483_647].map(Seconds) {
            assert_eq!(seconds.to_string().parse(), Ok(seconds));
        }
    }

    #[test]
    fn what_is_unclear_is_refused() {
        for text in [
            "",
            "-5",
            "1.5h",
            "1h30",
            "1 month",
            "tomorrow",
            "1:2:3:4",
            "1-2:03",
            "h",
            "2147483648",
            "5é",
        ] {
            assert!(text.parse::<Seconds>().is_err(), "{text}");
        }
    }
}
