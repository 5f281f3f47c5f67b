//! One error type for every service, which keeps its kind and its message across gRPC.

use std::{fmt, io};

use tonic::{Code, Status};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in the terms that decide what to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The call itself is wrong.
    Invalid,
    /// No such key, job or shard.
    NotFound,
    /// Something else changed the object meanwhile.
    Conflict,
    /// A service could not be reached, or is too busy. Trying again may work.
    Unreachable,
    /// A service took too long to answer.
    Slow,
    /// The cluster cannot do this as it stands, as with too few nodes.
    Refused,
    /// Stored or transferred bytes are wrong, or too many shards are gone.
    Damaged,
    /// Out of space.
    Full,
    /// The token is missing or wrong.
    Denied,
    /// Anything else, such as a failing disk.
    Other,
}

const CODES: [(ErrorKind, Code); 10] = [
    (ErrorKind::Invalid, Code::InvalidArgument),
    (ErrorKind::NotFound, Code::NotFound),
    (ErrorKind::Conflict, Code::Aborted),
    (ErrorKind::Unreachable, Code::Unavailable),
    (ErrorKind::Slow, Code::DeadlineExceeded),
    (ErrorKind::Refused, Code::FailedPrecondition),
    (ErrorKind::Damaged, Code::DataLoss),
    (ErrorKind::Full, Code::ResourceExhausted),
    (ErrorKind::Denied, Code::Unauthenticated),
    (ErrorKind::Other, Code::Internal),
];

/// A failure, with a message of one line for a person.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

macro_rules! constructors {
    ($($name:ident => $kind:ident),*) => {$(
        #[doc(hidden)]
        pub fn $name(message: impl fmt::Display) -> Self {
            Self { kind: ErrorKind::$kind, message: message.to_string() }
        }
    )*};
}

impl Error {
    constructors!(invalid => Invalid, not_found => NotFound, conflict => Conflict, unreachable => Unreachable,
        slow => Slow, refused => Refused, damaged => Damaged, full => Full, denied => Denied, other => Other);

    #[doc(hidden)]
    pub fn newer_format(what: impl fmt::Display, found: u32, known: u32) -> Self {
        Self::refused(format!(
            "{what} has format version {found}, and this restripe reads version {known}. Upgrade restripe"
        ))
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Puts `context` before the message.
    #[doc(hidden)]
    pub fn within(self, context: impl fmt::Display) -> Self {
        Self { kind: self.kind, message: format!("{context}: {}", self.message) }
    }

    /// Adds the earlier failure that led to this one.
    #[doc(hidden)]
    pub fn after(self, cause: &Self) -> Self {
        Self { kind: self.kind, message: format!("{} (after {cause})", self.message) }
    }

    /// The kind as a gRPC status code.
    #[doc(hidden)]
    pub fn code(&self) -> i32 {
        CODES.iter().find(|(kind, _)| *kind == self.kind).map_or(Code::Internal, |(_, code)| *code) as i32
    }

    #[doc(hidden)]
    pub fn from_code(code: i32, message: impl fmt::Display) -> Self {
        let kind = match Code::from_i32(code) {
            // What tonic makes of a broken connection, and of an oversized message.
            Code::Unknown | Code::Cancelled => ErrorKind::Unreachable,
            Code::OutOfRange => ErrorKind::Invalid,
            code => CODES.iter().find(|(_, known)| *known == code).map_or(ErrorKind::Other, |(kind, _)| *kind),
        };
        Self { kind, message: message.to_string() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Self::new(Code::from_i32(error.code()), error.message)
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // Only a status made by our own transport has a source, and the innermost one names the cause.
        match std::iter::successors(std::error::Error::source(&status), |cause| cause.source()).last() {
            Some(cause) => {
                let cause = cause.to_string();
                Self::unreachable(explain_certificate(&cause).unwrap_or(cause))
            }
            None if status.code() == Code::Internal && status.message().starts_with("Unexpected EOF") => {
                Self::unreachable("the connection ended in mid-message")
            }
            None => Self::from_code(status.code() as i32, status.message()),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::not_found(error),
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::full(error),
            _ => error.downcast::<Self>().unwrap_or_else(Self::other),
        }
    }
}

const BAD_CERTIFICATE: &str = "its TLS certificate cannot be used";

/// Puts what rustls says of a peer's certificate in words that tell an operator what to do.
fn explain_certificate(complaint: &str) -> Option<String> {
    let (_, reason) = complaint.split_once("invalid peer certificate: ")?;
    let advice = if reason.contains("CaUsedAsEndEntity") {
        "it is an authority's, as plain `openssl req -x509` makes them. \
         Add -addext basicConstraints=CA:FALSE and -addext subjectAltName=IP:127.0.0.1, with the real address or DNS name"
    } else if reason.contains("UnknownIssuer") || reason.contains("BadSignature") {
        "the authority in --tls-ca did not sign it"
    } else if reason.contains("not valid for") {
        &format!("{reason}. Put the address in its subjectAltName")
    } else {
        reason
    };
    Some(format!("{BAD_CERTIFICATE}: {advice}"))
}

/// Whether a call failed on a certificate, which waiting will not cure.
pub fn is_bad_certificate(error: &Error) -> bool {
    error.to_string().contains(BAD_CERTIFICATE)
}
