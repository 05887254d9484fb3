//! Keeps a fault that repeats, or a peer that floods, from filling a daemon's log.
//!
//! Messages count as the same if they come from one place in the code and differ only in their
//! numbers. Each place has a wider limit too, because a peer can choose some of a message's words.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::{Event, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

const SAME_MESSAGE: Rate = Rate { burst: 10, then_every: Duration::from_secs(60) };
const SAME_PLACE: Rate = Rate { burst: 100, then_every: Duration::from_secs(10) };
/// Past this many, the messages that have not come lately are forgotten.
const MESSAGES_REMEMBERED: usize = 1024;

/// Formats events as `F` does, and leaves out those that come too often.
pub struct Limited<F> {
    format: F,
    limiter: Mutex<Limiter>,
}

impl<F> Limited<F> {
    pub fn new(format: F) -> Self {
        Self { format, limiter: Mutex::default() }
    }
}

impl<S, N, F> FormatEvent<S, N> for Limited<F>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
    F: FormatEvent<S, N>,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        let mut limiter = self.limiter.lock().unwrap_or_else(PoisonError::into_inner);
        // An event's name is its file and line.
        let Some(left_out) = limiter.admit(event.metadata().name(), &message, Instant::now())
        else {
            return Ok(());
        };
        drop(limiter);
        if left_out == 0 {
            return self.format.format_event(context, writer, event);
        }
        let mut line = String::new();
        self.format.format_event(context, Writer::new(&mut line), event)?;
        writeln!(writer, "{} ({left_out} more like this were left out)", line.trim_end())
    }
}

#[derive(Default)]
struct Limiter {
    places: HashMap<&'static str, Allowance>,
    messages: HashMap<(&'static str, String), Allowance>,
}

struct Rate {
    burst: u32,
    then_every: Duration,
}

#[derive(Clone, Copy)]
struct Allowance {
    /// When the allowance will be full again.
    restored_at: Instant,
    left_out: u64,
}

impl Limiter {
    /// `None` if the message is to be left out. Otherwise, how many like it have been.
    fn admit(&mut self, place: &'static str, message: &str, now: Instant) -> Option<u64> {
        let fresh = Allowance { restored_at: now, left_out: 0 };
        let key = (place, without_numbers(message));
        if let Some(known) = self.messages.get_mut(&key)
            && !known.allows(&SAME_MESSAGE, now)
        {
            known.left_out += 1;
            return None;
        }
        let of_place = self.places.entry(place).or_insert(fresh);
        if !of_place.allows(&SAME_PLACE, now) {
            of_place.left_out += 1;
            return None;
        }
        if self.messages.len() > MESSAGES_REMEMBERED {
            self.messages.retain(|_, allowance| allowance.restored_at > now);
        }
        let of_message = self.messages.entry(key).or_insert(fresh);
        Some(of_message.spend(&SAME_MESSAGE, now) + of_place.spend(&SAME_PLACE, now))
    }
}

impl Allowance {
    fn allows(&self, rate: &Rate, now: Instant) -> bool {
        self.restored_at <= now + (rate.burst - 1) * rate.then_every
    }

    /// Gives how many messages were left out since the last one.
    fn spend(&mut self, rate: &Rate, now: Instant) -> u64 {
        self.restored_at = self.restored_at.max(now) + rate.then_every;
        std::mem::take(&mut self.left_out)
    }
}

/// Drops ports, counts and times. Digits that end a word, as in `kdc2`, are part of a name.
fn without_numbers(message: &str) -> String {
    let mut is_in_word = false;
    let is_kept = |character: &char| {
        if character.is_ascii_digit() {
            return is_in_word;
        }
        is_in_word = character.is_alphabetic();
        true
    };
    message.chars().filter(is_kept).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_message_comes_once_a_minute_with_a_count_and_hides_no_other() {
        let mut limiter = Limiter::default();
        let now = Instant::now();
        let mut refuse =
            |name, port: u32, now| limiter.admit("a", &format!("refused {name}:{port}"), now);
        assert_eq!((0..1000).filter_map(|port| refuse("kdc1", port, now)).count(), 10);
        assert_eq!(refuse("kdc2", 1, now), Some(0));
        assert_eq!(refuse("kdc1", 1, now + Duration::from_secs(59)), None);
        assert_eq!(refuse("kdc1", 1, now + Duration::from_secs(60)), Some(991));
        assert_eq!(refuse("kdc1", 1, now + Duration::from_secs(61)), None);
    }

    #[test]
    fn messages_that_all_differ_meet_the_limit_of_their_place() {
        let mut limiter = Limiter::default();
        let now = Instant::now();
        let admitted = (0..5000).filter_map(|name| limiter.admit("a", &format!("x{name}"), now));
        assert_eq!(admitted.count(), 100);
        assert_eq!(limiter.messages.len(), 100);
        assert_eq!(limiter.admit("b", "x1", now), Some(0));
    }
}
