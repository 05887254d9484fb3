//! Slows down an address whose attempts to join are refused. Decisions only.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// After this many refusals, an address gets one attempt for each [`PAUSE`].
const FREE_ATTEMPTS: u32 = 5;
const PAUSE: Duration = Duration::from_secs(2);
/// The addresses beyond this many share one allowance.
const MAX_ADDRESSES: usize = 1024;

/// When each address will have its whole allowance again.
#[derive(Default)]
pub(super) struct Attempts(HashMap<Option<IpAddr>, Instant>);

impl Attempts {
    /// How long the address must wait before an attempt of its is looked at.
    pub fn wait(&mut self, address: IpAddr, now: Instant) -> Option<Duration> {
        let key = self.key(address, now);
        let debt = self.0.get(&key)?.saturating_duration_since(now);
        debt.checked_sub(PAUSE * (FREE_ATTEMPTS - 1)).filter(|wait| !wait.is_zero())
    }

    pub fn refused(&mut self, address: IpAddr, now: Instant) {
        let key = self.key(address, now);
        *self.0.entry(key).or_insert(now) += PAUSE;
    }

    fn key(&mut self, address: IpAddr, now: Instant) -> Option<IpAddr> {
        self.0.retain(|_, restored| *restored > now);
        Some(address).filter(|&it| self.0.len() < MAX_ADDRESSES || self.0.contains_key(&Some(it)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(number: u32) -> IpAddr {
        std::net::Ipv4Addr::from(number).into()
    }

    #[test]
    fn after_five_refusals_an_address_gets_one_attempt_in_two_seconds() {
        let mut attempts = Attempts::default();
        let start = Instant::now();
        for _ in 0..5 {
            assert_eq!(attempts.wait(address(1), start), None);
            attempts.refused(address(1), start);
        }
        assert_eq!(attempts.wait(address(1), start), Some(PAUSE));
        assert_eq!(attempts.wait(address(2), start), None);
        assert_eq!(attempts.wait(address(1), start + PAUSE), None);
        attempts.refused(address(1), start + PAUSE);
        assert_eq!(attempts.wait(address(1), start + PAUSE), Some(PAUSE));
    }

    #[test]
    fn many_addresses_take_bounded_memory_and_are_still_slowed() {
        let mut attempts = Attempts::default();
        let now = Instant::now();
        (0..1100).for_each(|number| attempts.refused(address(number), now));
        assert_eq!(attempts.0.len(), MAX_ADDRESSES + 1);
        assert!(attempts.wait(address(5000), now).is_some());
    }
}
