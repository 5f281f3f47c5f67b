//! One error type for every service, which keeps its kind, its reason and its message across gRPC.

use std::{fmt, io};

use tonic::{Code, Status, metadata::MetadataValue};

use crate::Reason;

const REASON_HEADER: &str = "restripe-reason";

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
    reason: Option<Reason>,
    message: String,
}

macro_rules! constructors {
    ($($name:ident => $kind:ident),*) => {$(
        #[doc(hidden)]
        pub fn $name(message: impl fmt::Display) -> Self {
            Self { kind: ErrorKind::$kind, reason: None, message: message.to_string() }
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

    #[doc(hidden)]
    pub fn reason(&self) -> Option<Reason> {
        self.reason
    }

    #[doc(hidden)]
    pub fn because(self, reason: impl Into<Option<Reason>>) -> Self {
        Self { reason: reason.into(), ..self }
    }

    /// Puts `context` before the message.
    #[doc(hidden)]
    pub fn within(self, context: impl fmt::Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }

    /// Adds the earlier failure that led to this one.
    #[doc(hidden)]
    pub fn after(self, cause: &Self) -> Self {
        Self { message: format!("{} (after {cause})", self.message), ..self }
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
        Self { kind, reason: None, message: message.to_string() }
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
        let mut status = Self::new(Code::from_i32(error.code()), error.message);
        if let Some(name) = error.reason.and_then(Reason::name) {
            status.metadata_mut().insert(REASON_HEADER, MetadataValue::from_static(name));
        }
        status
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // Only a status made by our own transport has a source, and the innermost one names the cause.
        let causes = std::iter::successors(std::error::Error::source(&status), |cause| cause.source());
        if let Some(cause) = causes.last() {
            return connection_failure(cause);
        }
        let error = Self::from_code(status.code() as i32, status.message());
        match status.code() {
            // tonic gives this case no code of its own.
            Code::Internal if status.message().starts_with("Unexpected EOF") => {
                Self::unreachable("the connection ended in mid-message").because(Reason::NoConnection)
            }
            Code::Unknown | Code::Cancelled => error.because(Reason::NoConnection),
            Code::Unimplemented => {
                Self::other("the service does not know this call. If it is of an earlier release, upgrade it")
                    .because(Reason::UnknownCall)
            }
            _ => {
                let name = status.metadata().get(REASON_HEADER).and_then(|name| name.to_str().ok());
                error.because(name.and_then(Reason::from_name))
            }
        }
    }
}

fn connection_failure(cause: &(dyn std::error::Error + 'static)) -> Error {
    if let Some(advice) = explain_certificate(&cause.to_string()) {
        return Error::unreachable(advice).because(Reason::BadCertificate);
    }
    let is_refused = cause.downcast_ref().is_some_and(|io: &io::Error| io.kind() == io::ErrorKind::ConnectionRefused);
    Error::unreachable(cause).because(if is_refused { Reason::ConnectionRefused } else { Reason::NoConnection })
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
    Some(format!("its TLS certificate cannot be used: {advice}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_crosses_grpc_unless_it_is_about_the_senders_own_connection() {
        let sent = |reason| Error::from(Status::from(Error::refused("no").because(reason).within("context")));
        assert_eq!(sent(Reason::BucketNotEmpty), Error::refused("context: no").because(Reason::BucketNotEmpty));
        assert_eq!(sent(Reason::ConnectionRefused), Error::refused("context: no"));
    }
}
