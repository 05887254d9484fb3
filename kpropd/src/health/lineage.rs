//! The chain of daemons above a replica, which shows whether it leads to a primary.
//!
//! A daemon is known by a number that it draws when it starts. The store's id would not do, because
//! a replica that began as a copy of its upstream's files has the same one.

/// No real chain is this long, so a longer one is taken for a circle.
const MAX_HOSTS: usize = 64;

#[derive(Clone, Debug, Default)]
pub(super) struct Lineage {
    /// The upstream comes first.
    above: Vec<u64>,
    pub is_circular: bool,
}

impl Lineage {
    /// The lineage of the daemon `own`, from the chain that its upstream has sent.
    pub fn of(own: u64, chain: &[u64]) -> Self {
        let others = chain.iter().copied().take_while(|&id| id != own);
        let above: Vec<_> = others.take(MAX_HOSTS).collect();
        Self { is_circular: above.len() < chain.len(), above }
    }

    /// The chain that the daemon `own` sends to its replicas.
    pub fn chain(&self, own: u64) -> Vec<u64> {
        [&[own], &self.above[..]].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_is_a_circle_if_it_comes_back_or_has_no_end() {
        assert!(!Lineage::of(1, &[]).is_circular);
        assert!(!Lineage::of(1, &[2, 3]).is_circular);
        let circle = Lineage::of(1, &[2, 1, 2]);
        assert!(circle.is_circular);
        assert_eq!(circle.chain(1), [1, 2]);
        let endless = Lineage::of(1, &[2; 1000]);
        assert!(endless.is_circular);
        assert_eq!(endless.chain(1).len(), MAX_HOSTS + 1);
    }
}
