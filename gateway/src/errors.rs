//! The cluster's errors, with S3's codes.

use hyper::StatusCode;
use restripe_common::{Error, ErrorKind};
use s3s::{S3Error, S3ErrorCode, S3Response, S3Result};

pub type Answer<T> = S3Result<S3Response<T>>;

pub fn answer<T>(output: T) -> Answer<T> {
    Ok(S3Response::new(output))
}

pub fn to_s3(error: Error) -> S3Error {
    let code = match error.kind() {
        ErrorKind::Invalid => S3ErrorCode::InvalidArgument,
        ErrorKind::NotFound => S3ErrorCode::NoSuchKey,
        ErrorKind::Conflict => S3ErrorCode::OperationAborted,
        ErrorKind::Unreachable | ErrorKind::Slow | ErrorKind::Refused | ErrorKind::Full => {
            S3ErrorCode::ServiceUnavailable
        }
        _ => S3ErrorCode::InternalError,
    };
    if matches!(code, S3ErrorCode::ServiceUnavailable | S3ErrorCode::InternalError) {
        tracing::warn!("{error}");
    }
    S3Error::with_message(code, error.to_string())
}

/// Like [`to_s3`], where the caller knows better what one kind of error means.
pub fn meaning(kind: ErrorKind, code: S3ErrorCode) -> impl FnOnce(Error) -> S3Error {
    move |error| if error.kind() == kind { S3Error::with_message(code, error.to_string()) } else { to_s3(error) }
}

pub fn unsupported(what: impl std::fmt::Display) -> S3Error {
    S3Error::with_message(S3ErrorCode::NotImplemented, format!("restripe does not implement {what}"))
}

/// For a code that s3s does not know.
pub fn custom(status: StatusCode, code: &'static str, message: &'static str) -> S3Error {
    let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message);
    error.set_status_code(status);
    error
}

pub fn no_key() -> S3Error {
    S3Error::with_message(S3ErrorCode::NoSuchKey, "there is no such key")
}

pub fn no_upload(error: Error) -> S3Error {
    meaning(ErrorKind::NotFound, S3ErrorCode::NoSuchUpload)(error)
}
