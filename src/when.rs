//! `WHEN` on the command line: a serial, a date or time, or a phrase such as "10m ago".

use std::str::FromStr;

use jiff::civil::{self, DateTime};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, ZonedDateTime};
use kreplica_dump::Serial;
use kreplica_iprop::{Act, Time, When};
use kreplica_lockout::Seconds;
use kreplica_store::{Moment, Timeline};

use crate::report;

const FORMS: &str = "give a serial such as 1234, a time such as 2030-01-31T14:05:00Z, \
    \"2030-01-31 14:05\" or 14:05, or a phrase such as \"10m ago\"";

/// A time that names a whole second stands for all of that second, because that is how finely
/// `kreplica history` shows times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenArgument {
    Exact(When),
    Second(Time),
}

impl WhenArgument {
    /// The moment to go back to. It warns of one that has not come yet, which is usually a mistake
    /// of time zone.
    pub fn moment(self) -> When {
        if let When::Time(time) = self.start()
            && time > Time::now()
        {
            report::warn(format_args!("{} is in the future", When::Time(Time(time.0 + 1))));
        }
        match self {
            Self::Exact(when) => when,
            Self::Second(start) => When::Time(Time(start.0 + Time::SECOND - 1)),
        }
    }

    /// The moment to list changes from, so that those within a named second are listed.
    pub fn start(self) -> When {
        match self {
            Self::Exact(when) => when,
            Self::Second(start) => When::Time(Time(start.0.saturating_sub(1))),
        }
    }

    fn parse(text: &str, now: &ZonedDateTime) -> Result<Self, &'static str> {
        let text = text.trim().to_ascii_uppercase();
        if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
            let serial = text.parse().or(Err("no serial is as large as that"))?;
            return Ok(Self::Exact(When::Serial(Serial(serial))));
        }
        let age = match text.as_str() {
            "NOW" => Some(Seconds(0)),
            "YESTERDAY" => Some(Seconds(86_400)),
            _ => text.strip_suffix("AGO").map(age).transpose()?,
        };
        if let Some(Seconds(age)) = age {
            let then = now.timestamp() - SignedDuration::from_secs(age.into());
            return time(then).map(|time| Self::Exact(When::Time(time)));
        }
        let named = time(timestamp(&text, now)?)?;
        let has_fraction = text.contains(['.', ',']);
        Ok(if has_fraction { Self::Exact(When::Time(named)) } else { Self::Second(named) })
    }
}

impl FromStr for WhenArgument {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text, &ZonedDateTime::now())
    }
}

/// Finds a moment in a store's history. It warns if the host did not see the realm at that moment.
pub fn find(argument: WhenArgument, timeline: &Timeline) -> kreplica_store::Result<Moment> {
    let when = argument.moment();
    let moment = timeline.moment(when)?;
    if when != When::Serial(moment.date.position.serial)
        && let Some(number) = timeline.entries_after(moment).next()
        && let next = timeline.entry(number)?
        && next.origin.is_some_and(|origin| origin.act == Act::Resync)
    {
        report::warn(format_args!(
            "this host went from {} to {} in one full resync, so it may lack changes that the \
             primary had at {when}",
            moment.date, next.date
        ));
    }
    Ok(moment)
}

/// The length of time in a phrase like "10m ago". It must have a unit.
fn age(text: &str) -> Result<Seconds, &'static str> {
    let is_number_with_unit = text.trim().starts_with(|first: char| first.is_ascii_digit())
        && text.trim().ends_with(|last: char| last.is_ascii_alphabetic());
    text.parse().ok().filter(|_| is_number_with_unit).ok_or(FORMS)
}

/// A time with no zone is in the host's zone.
fn timestamp(text: &str, now: &ZonedDateTime) -> Result<Timestamp, &'static str> {
    if let Some(seconds) = text.strip_prefix('@') {
        return seconds.parse().ok().and_then(|it| Timestamp::from_second(it).ok()).ok_or(FORMS);
    }
    if let Ok(timestamp) = text.parse() {
        return Ok(timestamp);
    }
    // jiff would drop a zone in brackets.
    if text.contains('[') {
        return Err(FORMS);
    }
    let (text, zone) = match text.strip_suffix("UTC").or(text.strip_suffix('Z')) {
        Some(rest) => (rest.trim_end(), TimeZone::UTC),
        // With no zone set at all, the host is on UTC.
        None if now.time_zone().is_unknown() && std::env::var_os("TZ").is_some() => {
            return Err("TZ names no known time zone; give the time in UTC, with a Z");
        }
        None => (text, now.time_zone().clone()),
    };
    let today = now.timestamp().to_zoned_datetime(zone.clone()).date();
    // jiff would drop the offset of a time of day, and read "14.05" as a fraction of an hour.
    let is_time_of_day = text.contains(':') && !text.contains(['+', '-']);
    let on_clock = match (text.parse::<DateTime>(), text.parse::<civil::Time>()) {
        (Ok(date_and_time), _) => date_and_time,
        (_, Ok(time_of_day)) if is_time_of_day => today.to_datetime(time_of_day),
        _ => return Err(FORMS),
    };
    zone.to_ambiguous_timestamp(on_clock).unambiguous().or(Err(
        "the clocks changed then, so that time came twice or not at all; give it in UTC, with a Z",
    ))
}

fn time(timestamp: Timestamp) -> Result<Time, &'static str> {
    u64::try_from(timestamp.as_microsecond()).map(Time).or(Err("that is before 1970"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<WhenArgument, &'static str> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").expect("a zone");
        WhenArgument::parse(text, &utc("2030-01-31T12:00:00Z").to_zoned_datetime(zone))
    }

    fn utc(text: &str) -> Timestamp {
        text.parse().expect("a time")
    }

    fn at(text: &str) -> Time {
        time(utc(text)).expect("a time after 1970")
    }

    #[test]
    fn each_form_names_its_moment() {
        assert_eq!(parse(" 42 "), Ok(WhenArgument::Exact(When::Serial(Serial(42)))));
        for (text, expected) in [
            ("2030-01-31T10:05:00Z", "2030-01-31T10:05:00Z"),
            ("2030-01-31t10:05:00+03:00", "2030-01-31T07:05:00Z"),
            ("2030-01-31 10:05", "2030-01-31T09:05:00Z"),
            ("2030-01-31 10:05:07 UTC", "2030-01-31T10:05:07Z"),
            ("2030-01-30", "2030-01-29T23:00:00Z"),
            ("10:05", "2030-01-31T09:05:00Z"),
            ("10:05Z", "2030-01-31T10:05:00Z"),
            ("@86400", "1970-01-02T00:00:00Z"),
        ] {
            assert_eq!(parse(text), Ok(WhenArgument::Second(at(expected))), "{text}");
        }
        for (text, expected) in [
            ("10m ago", "2030-01-31T11:50:00Z"),
            ("2 hours 1 minute ago", "2030-01-31T09:59:00Z"),
            ("now", "2030-01-31T12:00:00Z"),
            ("yesterday", "2030-01-30T12:00:00Z"),
            ("2030-01-31T10:05:00.25Z", "2030-01-31T10:05:00.25Z"),
        ] {
            assert_eq!(parse(text), Ok(WhenArgument::Exact(When::Time(at(expected)))), "{text}");
        }
    }

    #[test]
    fn what_is_unclear_is_refused() {
        for text in [
            "",
            "10m",
            "10 ago",
            "never ago",
            "-5",
            "14.05",
            "2030-01-31T10:05[America/New_York]",
            "10:05+03:00",
            "01/02/2030",
            "2030-02-30",
            "2029-10-28 02:30",
            "1960-01-01",
            "99999999999",
            "é",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
