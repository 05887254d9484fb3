//! Which of a host's histories holds a moment. Decisions only.

use anyhow::{Result, bail};
use kreplica_dump::Serial;
use kreplica_iprop::{Time, When};

use crate::catalogue::{History, Host};

/// The index of the history that holds `at`, or the newest moment.
pub(crate) fn choose(host: &Host, at: Option<When>) -> Result<usize> {
    let histories = &host.histories[..];
    let index = match at {
        None => histories.len() - 1,
        Some(When::Serial(serial)) => by_serial(histories, serial)?,
        Some(When::Time(time)) => by_time(histories, time)?,
    };
    let chosen = &histories[index];
    if histories.iter().any(|other| other.overlaps(chosen)) {
        let rivals = histories.iter().filter(|it| it.name == chosen.name || it.overlaps(chosen));
        let lines = rivals.map(|it| {
            format!("{}, last written {}", listing([it].into_iter()), When::Time(it.ended()))
        });
        bail!(
            "these histories were written side by side, as by a host and its clone; give the URL \
             of the real host's, which its daemon's log names and which is usually the one written \
             last, or stop the clone and remove the other folder:{}",
            lines.collect::<String>()
        );
    }
    Ok(index)
}

/// Why `history` may not have the state at `at`, if that is before it first saw the store. The store
/// may have had later commits then, and have been put back since.
pub(crate) fn doubt(history: &History, at: Option<When>) -> Option<String> {
    let Some(When::Time(time)) = at else { return None };
    let first = history.first();
    let is_shown = time >= history.first_seen()
        || time == Time::of(first)
        || history.positions().any(|it| it.serial > first.serial && Time::of(it) <= time);
    (!is_shown).then(|| {
        format!(
            "the backup did not see the store at {}: the next snapshot was taken at {}, and if the \
             store was put back before that, its serial {} is not the state of that moment",
            When::Time(time),
            precisely(history.first_seen()),
            first.serial
        )
    })
}

/// A time to the microsecond, as `--at` takes it.
pub(crate) fn precisely(time: Time) -> String {
    let second = When::Time(time).to_string();
    format!("{}.{:06}Z", second.trim_end_matches('Z'), time.0 % Time::SECOND)
}

fn by_time(histories: &[History], time: Time) -> Result<usize> {
    let Some(index) = (0..histories.len()).rfind(|&index| start(histories, index) <= time) else {
        return too_old(histories, When::Time(time));
    };
    let history = &histories[index];
    // With no earlier history, nothing at all would show that the store was put back.
    if index == 0
        && let Some(doubt) = doubt(history, Some(When::Time(time)))
    {
        bail!(
            "{doubt}; to restore that snapshot all the same, give --at {}",
            precisely(history.first_seen())
        );
    }
    if let Some(next) = histories.get(index + 1)
        && time > history.seen_until()
        && !follows_at_once(history, next)
    {
        bail!(
            "the backup did not see the store at {}, because of a break in its log; the nearest \
             moments are --at {} and --at {}",
            When::Time(time),
            precisely(history.seen_until()),
            precisely(start(histories, index + 1))
        );
    }
    Ok(index)
}

/// The time from which a history holds the store's state. A store that was put back to an older
/// position has held that state only since then.
fn start(histories: &[History], index: usize) -> Time {
    let history = &histories[index];
    let committed = Time::of(history.first());
    let is_put_back = histories[..index].iter().any(|it| committed <= Time::of(it.last()));
    if is_put_back { history.began() } else { committed }
}

/// Whether no commit can lie between the two, as after a load that was too large for the log.
fn follows_at_once(history: &History, next: &History) -> bool {
    let last = history.last();
    let first = next.first();
    let is_next = last.serial.0.checked_add(1) == Some(first.serial.0);
    first == last || is_next && Time::of(first) > Time::of(last)
}

fn by_serial(histories: &[History], serial: Serial) -> Result<usize> {
    let holds =
        |history: &History| (history.first().serial..=history.last().serial).contains(&serial);
    let holders: Vec<_> = (0..histories.len()).filter(|&index| holds(&histories[index])).collect();
    let position_in = |index: usize| histories[index].positions().find(|it| it.serial == serial);
    match holders[..] {
        [only] => Ok(only),
        [.., newest]
            if position_in(newest).is_some()
                && holders.iter().all(|&index| position_in(index) == position_in(newest)) =>
        {
            Ok(newest)
        }
        [] if histories.iter().all(|history| serial < history.first().serial) => {
            too_old(histories, When::Serial(serial))
        }
        [] => bail!("the backup did not see serial {serial}; it has:{}", listing(histories.iter())),
        _ => bail!(
            "serial {serial} is in several histories; give a time, or the URL of one:{}",
            listing(holders.iter().map(|&index| &histories[index]))
        ),
    }
}

fn too_old(histories: &[History], at: When) -> Result<usize> {
    let oldest = histories[0].first();
    bail!(
        "the backup does not reach back to {at}; its oldest moment is serial {} (--at {})",
        oldest.serial,
        precisely(histories[0].first_seen())
    )
}

fn listing<'a>(histories: impl Iterator<Item = &'a History>) -> String {
    histories.map(|it| format!("\n  {}  from {} to {}", it.url, it.first(), it.last())).collect()
}
