//! The decisions that the model checker leaves aside: rolled-back disks, and an etcd that has lost data.

use kreplica_dump::Serial;

use crate::*;

fn record(epoch: u64, primary: char, in_sync: &str) -> Record<char> {
    Record { epoch: Epoch(epoch), version: 7, primary, in_sync: in_sync.chars().collect() }
}

/// The member `b`, which has served epoch 3 and read `record`.
fn having_read(record: Option<Record<char>>) -> Member<char> {
    let mut member = Member::new('b', Epoch(3), 2);
    member.handle(Event::Read(record));
    member
}

fn peer(id: char, epoch: u64, serial: u32) -> (char, Standing) {
    (id, Standing { epoch: Epoch(epoch), serial: Serial(serial) })
}

#[test]
fn a_member_yields_to_one_of_the_set_that_is_ahead() {
    let member = having_read(Some(record(3, 'a', "abc")));
    let objection = |peer| member.objection(Serial(10), &[peer]);
    assert_eq!(objection(peer('c', 3, 11)), Some(Objection::Behind('c')));
    assert_eq!(objection(peer('c', 3, 10)), None);
    assert_eq!(objection(peer('c', 2, 99)), None);
    assert_eq!(objection(peer('d', 3, 99)), None);
}

#[test]
fn an_etcd_that_is_empty_or_has_gone_back_elects_nobody() {
    assert_eq!(having_read(None).objection(Serial(1), &[]), Some(Objection::NoRecord));
    let stale = having_read(Some(record(2, 'a', "ab")));
    assert_eq!(stale.objection(Serial(1), &[]), Some(Objection::StaleRecord(Epoch(3))));
    assert_eq!(stale.role(), &Role::Waiting);
    let unaware = having_read(Some(record(3, 'a', "ab")));
    let objection = unaware.objection(Serial(1), &[peer('c', 5, 1)]);
    assert_eq!(objection, Some(Objection::StaleRecord(Epoch(5))));
}

#[test]
fn a_takeover_drops_the_old_primary_only_if_enough_copies_remain() {
    for (before, after) in [("abc", "bc"), ("ab", "ab")] {
        let mut member = having_read(Some(record(3, 'a', before)));
        let actions = member.handle(Event::Stand { serial: Serial(1), peers: Vec::new() });
        let new = Record { version: 8, ..record(4, 'b', after) };
        assert_eq!(actions, [Action::Swap { old: Some(record(3, 'a', before)), new }]);
    }
}

#[test]
fn a_member_leads_only_an_epoch_that_it_has_claimed_since_it_started() {
    assert_eq!(having_read(Some(record(4, 'b', "bc"))).role(), &Role::Waiting);
}

#[test]
fn forcing_goes_above_every_epoch_that_is_known_and_makes_a_set_of_one() {
    let mut member = having_read(None);
    let new = Record { version: 1, ..record(10, 'b', "b") };
    let actions = member.handle(Event::Force { above: Epoch(9) });
    assert_eq!(actions, [Action::Swap { old: None, new: new.clone() }]);
    assert_eq!(member.handle(Event::Read(Some(new))), [Action::Lead { epoch: Epoch(10) }]);
    let in_office = Event::TookOffice { epoch: Epoch(10), head: Serial(5) };
    assert_eq!(member.handle(in_office), [Action::Confirm(Serial(5))]);
}
