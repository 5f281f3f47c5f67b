//! A question about what a caller may do, and the facts that its answer may depend on.

use std::net::IpAddr;

use hyper::HeaderMap;
use restripe_model::{AccessKey, Attributes, Right, tags::Tags};

use super::action::Action;

pub const ACL_HEADER: &str = "x-amz-acl";
pub const PUBLIC_READ: &str = "public-read";
/// The attribute of a version that anyone may read.
const ACL_ATTRIBUTE: &str = "restripe:acl";

pub fn is_public(attributes: &Attributes) -> bool {
    attributes.get(ACL_ATTRIBUTE).is_some_and(|acl| acl == PUBLIC_READ)
}

pub fn set_public(attributes: &mut Attributes, is_public: bool) {
    attributes.remove(ACL_ATTRIBUTE);
    attributes.extend(is_public.then(|| (ACL_ATTRIBUTE.to_owned(), PUBLIC_READ.to_owned())));
}

#[derive(Clone, Copy)]
pub enum Who<'a> {
    Anonymous,
    /// Has the pair that the gateway was started with.
    Owner,
    Key(&'a AccessKey),
}

/// How much of a bucket an action touches.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    Bucket,
    /// No part in particular: it tells nothing of any object, or asks again for each.
    Anywhere,
    Listing {
        prefix: &'a str,
        delimiter: Option<&'a str>,
    },
    Object(&'a str),
}

/// The last three are None while they are not known. The answer then says whether the action *could* be allowed, and
/// whoever learns them asks again.
#[derive(Clone, Copy)]
pub struct Ask<'a> {
    pub action: Action,
    /// What a key's grant has to be, for that to allow it.
    pub right: Right,
    pub bucket: &'a str,
    pub reach: Reach<'a>,
    /// Those that say how an object is to be stored.
    pub headers: Option<&'a HeaderMap>,
    /// Those that the object is to get.
    pub new_tags: Option<&'a Tags>,
    /// The attributes of the stored version, which are empty if there is none.
    pub object: Option<&'a Attributes>,
}

impl<'a> Ask<'a> {
    pub fn new(action: Action, right: Right, bucket: &'a str, reach: Reach<'a>) -> Self {
        Self { action, right, bucket, reach, headers: None, new_tags: None, object: None }
    }
}

/// Where a request comes from.
#[derive(Clone)]
pub struct Context {
    pub address: IpAddr,
    pub is_secure: bool,
    pub referer: Option<String>,
}
