//! The rules by name, so that the model checker can show that each one is needed.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Rule {
    WaitForTheWholeSet,
    WaitBeforeAdding,
    WaitUntilRemoved,
    AddOnlyWithInheritedWrites,
    OnlyTheSetTakesOver,
    NeverServeAnOlderEpoch,
}

/// All the rules. Only a test can leave one out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Rules {
    #[cfg(test)]
    pub left_out: Option<Rule>,
}

impl Rules {
    #[cfg(not(test))]
    pub fn has(self, _rule: Rule) -> bool {
        true
    }

    #[cfg(test)]
    pub fn has(self, rule: Rule) -> bool {
        self.left_out != Some(rule)
    }
}
