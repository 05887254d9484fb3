//! Which of a host's objects no retained moment needs. Decisions only.

use kreplica_iprop::Time;

use crate::catalogue::{Entry, History};
use crate::names::{Content, HistoryName};

/// The objects that can go, if every moment from `cutoff` on is to stay. `own` is the history that
/// this daemon writes. A history that did not end before that one began is a clone's. It goes
/// only as a whole, once it has been silent since the cutoff and `own` has outlived it.
///
/// Snapshots come first, so that a removal which is cut short leaves no history with a gap in it.
pub(crate) fn expired(histories: &[History], own: HistoryName, cutoff: Time) -> Vec<&Entry> {
    let Some(own) = histories.iter().find(|it| it.name == own) else {
        return Vec::new();
    };
    let line: Vec<_> =
        histories.iter().filter(|it| it.name <= own.name && !it.overlaps(own)).collect();
    let mut expired = Vec::new();
    for history in &line {
        let is_superseded = history.ended() <= cutoff
            && line.iter().any(|it| it.name > history.name && base(it, cutoff).is_some());
        let base = base(history, cutoff).map(|entry| entry.object);
        let ends = history.objects().filter(|object| object.content == Content::End);
        let last_end = ends.max_by_key(|object| (object.position.serial, object.written));
        expired.extend(history.entries.iter().filter(|Entry { object, .. }| {
            let serial = object.position.serial;
            is_superseded
                || match object.content {
                    Content::Snapshot => base.is_some_and(|it| {
                        (serial, object.written) < (it.position.serial, it.written)
                    }),
                    Content::Changes { .. } => base.is_some_and(|it| serial <= it.position.serial),
                    Content::End => Some(*object) != last_end,
                }
        }));
    }
    let clones = histories.iter().filter(|it| it.name > own.name || it.overlaps(own));
    expired.extend(clones.filter(|it| is_outlived(it, own, cutoff)).flat_map(|it| &it.entries));
    expired.sort_by_key(|entry| entry.object.content != Content::Snapshot);
    expired
}

/// The histories that were written beside `own`, and do not expire yet.
pub(crate) fn rivals(histories: &[History], own: HistoryName, cutoff: Time) -> Vec<&History> {
    let Some(own) = histories.iter().find(|it| it.name == own) else {
        return Vec::new();
    };
    histories.iter().filter(|it| it.overlaps(own) && !is_outlived(it, own, cutoff)).collect()
}

fn is_outlived(clone: &History, own: &History, cutoff: Time) -> bool {
    clone.ended() <= cutoff && clone.ended() < own.ended() && base(own, cutoff).is_some()
}

/// The newest whole snapshot that was taken by `cutoff`. Every later moment can start from it.
fn base(history: &History, cutoff: Time) -> Option<&Entry> {
    history.snapshots().rfind(|entry| entry.object.written <= cutoff && entry.is_whole())
}
