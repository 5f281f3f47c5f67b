//! Finds the bucket that a request means, which may be in its path or in its host.
//!
//! `PUT /logs/monday` to the host `box.s3.example.com` means the key `logs/monday` in the bucket `box`, if the domain is
//! `s3.example.com`. If it is `box.s3.example.com`, the same request means `monday` in `logs`. Only `--domain` can say.

use std::{net::IpAddr, str::FromStr};

use restripe_client::internal::Session;
use restripe_common::ErrorKind;
use restripe_model::limits::is_s3_bucket;

use crate::{
    errors::{S3Error, S3Result, s3_error, to_s3},
    request::Head,
};

/// A name of the gateway, before which a host may have a bucket's.
#[derive(Clone, Debug)]
pub struct Domain(String);

/// In lower case, and without a port or a final dot.
fn plain_name(host: &str) -> String {
    let name = host.rsplit_once(':').filter(|(_, port)| port.bytes().all(|digit| digit.is_ascii_digit()));
    name.map_or(host, |(name, _)| name).trim_end_matches('.').to_ascii_lowercase()
}

impl FromStr for Domain {
    type Err = String;

    /// Takes an endpoint's whole URL too, and the `*.` of a DNS record.
    fn from_str(text: &str) -> Result<Self, String> {
        let host = text.trim().split_once("://").map_or(text.trim(), |(_, host)| host);
        let name = plain_name(host.trim_end_matches('/').trim_start_matches(['*', '.']));
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        match name.len() <= 253 && name.split('.').all(is_label) && name.parse::<IpAddr>().is_err() {
            true => Ok(Self(name)),
            false => Err(format!("{text:?} is not a DNS name, such as s3.example.com")),
        }
    }
}

pub struct Address {
    pub host: String,
    /// Starts with the bucket, wherever that was named.
    pub path: String,
    /// For a host outside the domains: what it begins with that could be a bucket.
    pub suspects: Vec<String>,
}

pub fn needs_domain(bucket: &str, host: &str) -> S3Error {
    let domain = &host[bucket.len() + 1..];
    s3_error!(
        InvalidRequest,
        "the host {host} begins with the name of the bucket {bucket}. To name buckets in the host, start the gateway \
         with --domain {domain}. If this is the gateway's own name, start it with --domain {host}"
    )
}

impl Address {
    pub fn of(head: &Head, domains: &[Domain]) -> S3Result<Self> {
        let host = plain_name(head.header("host").unwrap_or_default());
        let mut address = Self { host: host.clone(), path: head.path.clone(), suspects: Vec::new() };
        if host.len() > 255 || !head.path.starts_with('/') {
            return Err(s3_error!(InvalidURI, "the host is too long, or the path does not start with a slash"));
        }
        if domains.iter().any(|Domain(domain)| *domain == host) || host.parse::<IpAddr>().is_ok() {
            return Ok(address);
        }
        let buckets = domains.iter().filter_map(|Domain(domain)| host.strip_suffix(domain)?.strip_suffix('.'));
        match buckets.min_by_key(|bucket| bucket.len()) {
            Some(bucket) if is_s3_bucket(bucket) => address.path = format!("/{bucket}{}", head.path),
            Some(bucket) => return Err(s3_error!(InvalidBucketName, "{bucket:?}, in the host, is no bucket's name")),
            None => {
                let starts = host.match_indices('.').map(|(dot, _)| &host[..dot]);
                address.suspects = starts.filter(|start| is_s3_bucket(start)).map(str::to_owned).collect();
            }
        }
        Ok(address)
    }

    fn bucket_and_key(&self) -> (String, String) {
        let path = String::from_utf8_lossy(&urlencoding::decode_binary(&self.path.as_bytes()[1..])).into_owned();
        path.split_once('/').map_or((path.clone(), String::new()), |(bucket, key)| (bucket.into(), key.into()))
    }

    /// Each is empty if the request names none.
    pub fn checked_bucket_and_key(&self) -> S3Result<(String, String)> {
        urlencoding::decode(&self.path).map_err(|_| s3_error!(InvalidURI, "the path is not UTF-8"))?;
        match self.bucket_and_key() {
            (bucket, key) if is_s3_bucket(&bucket) || self.path == "/" => Ok((bucket, key)),
            _ => {
                Err(s3_error!(InvalidBucketName, "a bucket's name has 3 to 63 small letters, digits, dots and dashes"))
            }
        }
    }

    pub fn has_key(&self) -> bool {
        !self.bucket_and_key().1.is_empty()
    }

    /// Fails if the client may mean a bucket in the host, since the path would then name the wrong object.
    pub async fn check_is_plain(&self, client: &Session) -> S3Result<()> {
        for bucket in self.suspects.iter().filter(|bucket| **bucket != self.bucket_and_key().0) {
            match client.bucket(bucket).await {
                Ok(_) => return Err(needs_domain(bucket, &self.host)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(to_s3(error)),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_is_taken_from_a_host_only_under_a_domain() {
        let domains = ["https://S3.example.com:7490/", "*.example.com"].map(|text| text.parse().unwrap());
        for (host, path, suspects) in [
            ("box.s3.example.com:7490", "/box/a/b", ""),
            ("My.Box.S3.example.com.", "/my.box/a/b", ""),
            ("box.example.com", "/box/a/b", ""),
            ("s3.example.com", "/a/b", ""),
            ("box.notexample.com", "/a/b", "box box.notexample"),
            ("localhost:7490", "/a/b", ""),
            ("127.0.0.1:7490", "/a/b", ""),
            ("[::1]:7490", "/a/b", ""),
        ] {
            let (parts, ()) = hyper::Request::get("/a/b").header("host", host).body(()).unwrap().into_parts();
            let address = Address::of(&Head::new(parts), &domains).unwrap();
            assert_eq!((&*address.path, &*address.suspects.join(" ")), (path, suspects), "{host}");
        }
        assert!(["", "a b", "a/b", "a..b", "127.0.0.1"].iter().all(|text| text.parse::<Domain>().is_err()));
    }
}
