//! Edits of a config's text, which fail rather than change nothing.

/// Each gives the edited text.
pub trait Edit: AsRef<str> {
    /// Replaces the first `old`.
    #[track_caller]
    fn swap(&self, old: &str, new: &str) -> String {
        assert!(self.as_ref().contains(old), "the config has no {old}");
        self.as_ref().replacen(old, new, 1)
    }

    /// Adds `line` after the first that ends with `anchor`.
    #[track_caller]
    fn after(&self, anchor: &str, line: &str) -> String {
        self.swap(&format!("{anchor}\n"), &format!("{anchor}\n{line}\n"))
    }

    /// Adds to the end.
    fn and(&self, sections: &str) -> String {
        format!("{}\n{sections}\n", self.as_ref())
    }
}

impl Edit for str {}
