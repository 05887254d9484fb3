//! What the daemon should be doing, given the store's role and the settings. Decisions only.
//!
//! The store's role is what `promote` and `demote` change, and it always wins: settings can choose
//! a replica's upstream, but never make a primary of a replica, or a replica of a primary.

use kreplica_store::Role;

use crate::config::Upstream;

#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(clippy::large_enum_variant, reason = "a daemon has only one")]
pub(super) enum Duty {
    Lead,
    Follow(Upstream),
    /// The store was demoted, and the settings name no upstream yet.
    AwaitUpstream,
    /// The cluster decides the store's role.
    Member,
}

impl Duty {
    /// At the start, the settings decide, and the store refuses if its role is the other one. But a
    /// host goes on as it was if `promote` or `demote` is merely ahead of its settings.
    ///
    /// `followed` has the addresses that were in `follow` while the store was last a replica.
    pub fn at_start(role: &Role, wanted: Option<&Upstream>, followed: &[String]) -> Self {
        match (role, wanted) {
            (Role::Demoted, None) => Self::AwaitUpstream,
            (_, None) => Self::Lead,
            (Role::Primary, Some(Upstream::Native(hosts)))
                if hosts.iter().all(|host| followed.contains(&host.address)) =>
            {
                Self::Lead
            }
            (_, Some(upstream)) => Self::Follow(upstream.clone()),
        }
    }

    /// The duty to change to, if any. `wanted` is the upstream in the settings.
    pub fn next(&self, role: &Role, wanted: Option<&Upstream>) -> Option<Self> {
        let next = match (role, wanted) {
            (Role::Primary, _) => Self::Lead,
            // Starting to follow is what turns a demoted store into a replica. So the parts start
            // again even if the duty is the same, as after a quick `promote` and `demote`.
            (Role::Demoted, Some(upstream)) => return Some(Self::Follow(upstream.clone())),
            (Role::Demoted, None) => Self::AwaitUpstream,
            (Role::Replica { .. } | Role::Standalone, Some(upstream)) => {
                Self::Follow(upstream.clone())
            }
            (Role::Replica { .. } | Role::Standalone, None) => return None,
        };
        (next != *self).then_some(next)
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        match self {
            Self::Follow(upstream) => Some(upstream),
            Self::Lead | Self::AwaitUpstream | Self::Member => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::NativeUpstream;

    fn upstream(host: &str) -> Upstream {
        Upstream::Native(vec![NativeUpstream { address: format!("{host}:7540"), name: None }])
    }

    fn follow(host: &str) -> Duty {
        Duty::Follow(upstream(host))
    }

    fn replica() -> Role {
        Role::Replica { upstream: "a".into(), primary: "a".into() }
    }

    #[test]
    fn a_primary_starts_with_the_follow_that_it_was_promoted_from_and_with_no_other() {
        let start =
            |host| Duty::at_start(&Role::Primary, Some(&upstream(host)), &["a:7540".into()]);
        assert_eq!(start("a"), Duty::Lead);
        assert_eq!(start("b"), follow("b"));
    }

    #[test]
    fn a_promoted_store_is_led_whatever_the_settings_say() {
        assert_eq!(follow("a").next(&Role::Primary, Some(&upstream("a"))), Some(Duty::Lead));
        assert_eq!(Duty::AwaitUpstream.next(&Role::Primary, None), Some(Duty::Lead));
        assert_eq!(Duty::Lead.next(&Role::Primary, Some(&upstream("b"))), None);
    }

    #[test]
    fn a_demoted_store_follows_as_soon_as_the_settings_name_an_upstream() {
        assert_eq!(Duty::Lead.next(&Role::Demoted, None), Some(Duty::AwaitUpstream));
        assert_eq!(Duty::AwaitUpstream.next(&Role::Demoted, None), None);
        for duty in [Duty::Lead, Duty::AwaitUpstream, follow("b")] {
            assert_eq!(duty.next(&Role::Demoted, Some(&upstream("b"))), Some(follow("b")));
        }
    }

    #[test]
    fn settings_move_a_replica_to_another_upstream_and_never_promote_it() {
        assert_eq!(follow("a").next(&replica(), Some(&upstream("a"))), None);
        assert_eq!(follow("a").next(&replica(), Some(&upstream("b"))), Some(follow("b")));
        assert_eq!(follow("a").next(&replica(), None), None);
    }
}
