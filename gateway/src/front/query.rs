//! Headers that come as parameters. A presigned URL has no other way to carry metadata, tags or a class.

use hyper::header::{HeaderName, HeaderValue};

use crate::{
    checksums::Algorithm,
    errors::{S3Result, s3_error},
    request::Head,
};

/// After `x-amz-`. These belong to a signature in a URL, or say who made it.
const STAYING: &str = "algorithm credential date expires signedheaders signature content-sha256 user-agent";

/// Makes a header of each parameter that starts with `x-amz-`, so that the rest of the gateway has one place to look.
pub fn with_headers_from_query(mut head: Head) -> S3Result<Head> {
    let is_header = |(name, _): &mut (String, String)| {
        name.to_ascii_lowercase().strip_prefix("x-amz-").is_some_and(|rest| !STAYING.split(' ').any(|own| own == rest))
    };
    for (name, value) in head.parameters.extract_if(.., is_header) {
        let unfit = || s3_error!(InvalidArgument, "the parameter {name:?} has characters that no header can hold");
        let header = HeaderName::try_from(&name).map_err(|_| unfit())?;
        let value = HeaderValue::from_bytes(value.as_bytes()).map_err(|_| unfit())?;
        if head.headers.try_insert(header, value.clone()).map_err(|_| unfit())?.is_some_and(|other| other != value) {
            return Err(s3_error!(InvalidRequest, "{name:?} is given twice, with different values"));
        }
    }
    Ok(head)
}

/// The JavaScript SDK presigns a put before it knows the body, and so gives the CRC of nothing. That says nothing of the
/// body that will come. `sent` still has its parameters.
fn placeholder(sent: &Head) -> Option<Algorithm> {
    let is_presigned = !sent.headers.contains_key("authorization");
    let is_placeholder = |own: &Algorithm| {
        !sent.headers.contains_key(own.header())
            && sent
                .parameters
                .iter()
                .any(|(name, value)| name.eq_ignore_ascii_case(own.header()) && own.is_crc_of_nothing(value))
    };
    Algorithm::ALL.into_iter().find(is_placeholder).filter(|_| is_presigned)
}

/// The head that operations see.
pub fn settle(sent: Head) -> S3Result<Head> {
    let (placeholder, mut head) = (placeholder(&sent), with_headers_from_query(sent)?);
    if let Some(algorithm) = placeholder {
        head.headers.remove(algorithm.header());
        head.headers.remove("x-amz-sdk-checksum-algorithm");
    }
    Ok(head)
}
