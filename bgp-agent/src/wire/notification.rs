//! NOTIFICATION (RFC 4271 §4.5), with the subcodes of RFC 4486, RFC 6608 and RFC 9687.

use std::fmt;

use super::octets::Reader;
use super::{HEADER_LEN, MAX_LEN};

/// An error code and its subcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub u8, pub u8);

macro_rules! error_codes {
    ($($name:ident = $code:literal, $subcode:literal, $text:literal;)*) => {
        impl ErrorCode {
            $(#[doc = concat!("The error \"", $text, "\".")] pub const $name: Self = Self($code, $subcode);)*

            fn text(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($text),)*
                    _ => None,
                }
            }
        }
    };
}

error_codes! {
    BAD_HEADER = 1, 0, "bad message header";
    NOT_SYNCHRONIZED = 1, 1, "connection not synchronized";
    BAD_MESSAGE_LENGTH = 1, 2, "bad message length";
    BAD_MESSAGE_TYPE = 1, 3, "bad message type";
    BAD_OPEN = 2, 0, "malformed OPEN";
    UNSUPPORTED_VERSION = 2, 1, "unsupported version";
    BAD_PEER_AS = 2, 2, "bad peer AS";
    BAD_IDENTIFIER = 2, 3, "bad BGP identifier";
    UNSUPPORTED_PARAMETER = 2, 4, "unsupported optional parameter";
    UNACCEPTABLE_HOLD_TIME = 2, 6, "unacceptable hold time";
    UNSUPPORTED_CAPABILITY = 2, 7, "unsupported capability";
    BAD_UPDATE = 3, 0, "malformed UPDATE";
    MALFORMED_ATTRIBUTE_LIST = 3, 1, "malformed attribute list";
    UNRECOGNIZED_WELL_KNOWN = 3, 2, "unrecognized well-known attribute";
    ATTRIBUTE_FLAGS = 3, 4, "bad attribute flags";
    OPTIONAL_ATTRIBUTE = 3, 9, "bad optional attribute";
    INVALID_NETWORK = 3, 10, "invalid network field";
    HOLD_TIMER_EXPIRED = 4, 0, "hold timer expired";
    UNEXPECTED_MESSAGE = 5, 0, "unexpected message";
    UNEXPECTED_IN_OPEN_SENT = 5, 1, "unexpected message in OpenSent";
    UNEXPECTED_IN_OPEN_CONFIRM = 5, 2, "unexpected message in OpenConfirm";
    UNEXPECTED_IN_ESTABLISHED = 5, 3, "unexpected message in Established";
    CEASE = 6, 0, "cease";
    TOO_MANY_ROUTES = 6, 1, "too many routes";
    SHUTDOWN = 6, 2, "administrative shutdown";
    DECONFIGURED = 6, 3, "peer de-configured";
    RESET = 6, 4, "administrative reset";
    CONNECTION_REJECTED = 6, 5, "connection rejected";
    CONFIGURATION_CHANGE = 6, 6, "configuration change";
    COLLISION = 6, 7, "connection collision";
    OUT_OF_RESOURCES = 6, 8, "out of resources";
    SEND_HOLD_TIMER_EXPIRED = 8, 0, "send hold timer expired";
}

impl ErrorCode {
    /// A NOTIFICATION with as much of `data` as fits.
    pub fn with(self, data: &[u8]) -> Notification {
        Notification { code: self, data: data[..data.len().min(MAX_LEN - HEADER_LEN - 2)].to_vec() }
    }

    /// A shutdown or a reset with as much of an operator's `text` as fits (RFC 9003).
    pub fn saying(self, text: &str) -> Notification {
        let text = &text[..text.floor_char_boundary(u8::MAX.into())];
        self.with(&[&[text.len() as u8], text.as_bytes()].concat())
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(code, subcode) = *self;
        let text = self.text().or(Self(code, 0).text()).unwrap_or("unknown error");
        write!(f, "{text} ({code}/{subcode})")
    }
}

/// Why a connection is being closed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{code}{}", self.text().map(|text| format!(": {text:?}")).unwrap_or_default())]
pub struct Notification {
    /// The error.
    pub code: ErrorCode,
    /// What the error's definition asks for, often the field at fault.
    pub data: Vec<u8>,
}

impl From<ErrorCode> for Notification {
    fn from(code: ErrorCode) -> Self {
        code.with(&[])
    }
}

impl Notification {
    /// What the operator said of a shutdown or a reset, if it is well formed (RFC 9003).
    pub fn text(&self) -> Option<&str> {
        let may_have_text = matches!(self.code, ErrorCode::SHUTDOWN | ErrorCode::RESET);
        let text = Reader(&self.data).prefixed(false).filter(|text| may_have_text && !text.is_empty())?;
        str::from_utf8(text).ok()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend([self.code.0, self.code.1]);
        out.extend(&self.data);
    }
}
