//! S3's errors, and the cluster's errors as those.

use hyper::{HeaderMap, StatusCode};
use restripe_common::{Error, ErrorKind, Reason};

macro_rules! codes {
    ($($status:ident: $($code:ident)*;)*) => {
        /// Each is spelled as S3 spells it.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(clippy::upper_case_acronyms, reason = "the names go into answers")]
        pub enum Code { $($($code,)*)* }

        impl Code {
            pub fn status(self) -> StatusCode {
                match self { $($(Self::$code)|* => StatusCode::$status,)* }
            }
        }
    };
}

codes! {
    NOT_MODIFIED: NotModified;
    BAD_REQUEST: AuthorizationHeaderMalformed AuthorizationQueryParametersError BadDigest EntityTooLarge EntityTooSmall
        IncompleteBody InvalidArgument InvalidBucketName InvalidDigest InvalidPart InvalidPartOrder InvalidRequest
        InvalidStorageClass InvalidTag InvalidURI KeyTooLongError MalformedXML MaxMessageLengthExceeded MetadataTooLarge
        MissingSecurityHeader RequestHeaderSectionTooLarge RequestTimeout TooManyBuckets
        IllegalVersioningConfigurationException InvalidEncryptionAlgorithmError XAmzContentSHA256Mismatch BadRequest
        InvalidPolicyDocument MalformedPolicy MalformedPOSTRequest MaxPostPreDataLengthExceededError;
    FORBIDDEN: AccessDenied AccessForbidden InvalidAccessKeyId QuotaExceeded RequestTimeTooSkewed SignatureDoesNotMatch;
    NOT_FOUND: NoSuchBucket NoSuchKey NoSuchLifecycleConfiguration NoSuchTagSet NoSuchUpload NoSuchVersion
        NoSuchObjectLockConfiguration ObjectLockConfigurationNotFoundError
        ServerSideEncryptionConfigurationNotFoundError NoSuchBucketPolicy NoSuchCORSConfiguration
        NoSuchPublicAccessBlockConfiguration;
    METHOD_NOT_ALLOWED: MethodNotAllowed;
    CONFLICT: BucketAlreadyOwnedByYou BucketNotEmpty ConditionalRequestConflict InvalidBucketState OperationAborted;
    LENGTH_REQUIRED: MissingContentLength;
    PRECONDITION_FAILED: PreconditionFailed;
    RANGE_NOT_SATISFIABLE: InvalidPartNumber InvalidRange;
    INTERNAL_SERVER_ERROR: InternalError;
    NOT_IMPLEMENTED: NotImplemented;
    SERVICE_UNAVAILABLE: ServiceUnavailable SlowDown;
}

#[derive(Debug)]
pub struct S3Error {
    pub code: Code,
    pub message: String,
    /// Further elements of the answer, which some clients act on.
    pub details: Vec<(&'static str, String)>,
    pub headers: Box<HeaderMap>,
}

pub type S3Result<T> = Result<T, S3Error>;

impl S3Error {
    pub fn new(code: Code, message: String) -> Self {
        Self { code, message, details: Vec::new(), headers: Box::default() }
    }

    pub fn with_detail(mut self, name: &'static str, value: impl ToString) -> Self {
        self.details.push((name, value.to_string()));
        self
    }

    pub fn with_headers(self, headers: HeaderMap) -> Self {
        Self { headers: headers.into(), ..self }
    }
}

/// A code, and a message as `format!` takes it.
macro_rules! s3_error {
    ($code:ident, $($message:tt)+) => {
        $crate::errors::S3Error::new($crate::errors::Code::$code, format!($($message)+))
    };
}
pub(crate) use s3_error;

pub fn to_s3(error: Error) -> S3Error {
    let code = match (error.reason(), error.kind()) {
        (Some(Reason::NoSuchBucket), _) => Code::NoSuchBucket,
        (Some(Reason::NoSuchUpload), _) => Code::NoSuchUpload,
        (Some(Reason::BucketNotEmpty), _) => Code::BucketNotEmpty,
        (Some(Reason::TooManyBuckets), _) => Code::TooManyBuckets,
        (Some(Reason::WouldNotSurvive | Reason::WrongKey), _) => Code::InvalidRequest,
        (Some(Reason::Locked | Reason::WouldLose), _) => Code::AccessDenied,
        (Some(Reason::OverQuota), _) => Code::QuotaExceeded,
        (Some(Reason::BucketState), _) => Code::InvalidBucketState,
        (_, ErrorKind::Invalid) => Code::InvalidArgument,
        (_, ErrorKind::NotFound) => Code::NoSuchKey,
        (_, ErrorKind::Conflict) => Code::OperationAborted,
        (_, ErrorKind::Unreachable | ErrorKind::Slow | ErrorKind::Refused | ErrorKind::Full) => {
            Code::ServiceUnavailable
        }
        _ => Code::InternalError,
    };
    if matches!(code, Code::ServiceUnavailable | Code::InternalError) || error.reason() == Some(Reason::WrongKey) {
        tracing::warn!("{error}");
    }
    S3Error::new(code, error.to_string())
}

/// Like [`to_s3`], where the caller knows better what one kind of error means.
pub fn meaning(kind: ErrorKind, code: Code) -> impl FnOnce(Error) -> S3Error {
    move |error| if error.kind() == kind { S3Error::new(code, error.to_string()) } else { to_s3(error) }
}

pub fn unsupported(what: impl std::fmt::Display) -> S3Error {
    s3_error!(NotImplemented, "restripe does not implement {what}")
}

pub fn no_key() -> S3Error {
    s3_error!(NoSuchKey, "there is no such key")
}
