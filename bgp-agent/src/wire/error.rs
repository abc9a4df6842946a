//! What can go wrong in the codec. A decoding error is the verdict of RFC 7606 §2.

use super::{Notification, Update};

/// A message that broke a rule, and what the receiver must do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// Apply `update`, which lacks the attribute at fault.
    #[error("{fault}; the attribute is discarded")]
    Discard {
        /// The first fault.
        fault: Fault,
        /// The rest of the message.
        update: Update,
    },
    /// Apply `update`, which withdraws every route that the message named.
    #[error("{fault}; its routes are withdrawn")]
    Withdraw {
        /// The first fault of this gravity.
        fault: Fault,
        /// Withdrawals only.
        update: Update,
    },
    /// Send this, and close the connection.
    #[error("{0}")]
    Reset(Notification),
}

impl From<Notification> for Malformed {
    fn from(notification: Notification) -> Self {
        Self::Reset(notification)
    }
}

/// What was wrong with a path attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("attribute {attribute} {problem}")]
pub struct Fault {
    /// Its type code.
    pub attribute: u8,
    /// The end of the sentence.
    pub problem: &'static str,
}

/// A value that its length field cannot describe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is too long to encode")]
pub struct TooLong(pub(super) &'static str);
