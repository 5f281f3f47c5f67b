//! Turns a request into the questions that [`decide`] answers.
//!
//! They are asked before the operation runs, and again once its body has come, which may be hours later. What depends
//! on a stored version is asked where that is looked up (`lookup.rs`), so that it is asked of the very version that is
//! then used.

use std::sync::atomic::Ordering;

use hyper::Method;
use restripe_model::{Attributes, Right};

use crate::{
    access::{ACL_HEADER, Action, Ask, PUBLIC_READ, Reach, Rules, Verdict, Who, decide},
    errors::{S3Error, S3Result, s3_error},
    gateway::Gateway,
    headers::tags_in,
    request::{Grounds, NewObject, Request},
};

pub const LOCK_MODE: &str = "x-amz-object-lock-mode";
pub const LOCK_UNTIL: &str = "x-amz-object-lock-retain-until-date";
pub const LEGAL_HOLD: &str = "x-amz-object-lock-legal-hold";

/// Those of an object that is not there.
pub static NO_ATTRIBUTES: Attributes = Attributes::new();

fn denial(who: Who<'_>, ask: &Ask<'_>, verdict: Verdict) -> S3Error {
    let (action, bucket) = (ask.action.name(), ask.bucket);
    match who {
        // A stranger is not told whether there is a policy, or an object.
        Who::Anonymous => s3_error!(AccessDenied, "the request is not signed, and this is not public"),
        _ if verdict == Verdict::Denied => {
            s3_error!(AccessDenied, "the policy of the bucket {bucket} denies s3:{action}")
        }
        Who::Key(key) if ask.action.is_listing() && key.right_within(bucket).is_some() => {
            s3_error!(
                AccessDenied,
                "this key may list only its folders in {bucket}, so the prefix must begin with one, slash included"
            )
        }
        _ => s3_error!(
            AccessDenied,
            "this key is not allowed s3:{action} here, in the bucket {bucket}. See `restripe key ls`"
        ),
    }
}

impl Request {
    /// For any bucket, with its rules.
    pub fn require_under(&self, rules: &Rules, ask: &Ask<'_>) -> S3Result<()> {
        let caller = self.caller();
        match decide(caller.who(), ask, &self.context, rules) {
            Verdict::Yes => Ok(()),
            verdict => Err(denial(caller.who(), ask, verdict)),
        }
    }

    /// For its own bucket.
    pub fn require(&self, ask: &Ask<'_>) -> S3Result<()> {
        self.require_under(&self.rules(), ask)
    }

    /// What its operation asks for, with as much as its head tells.
    pub fn ask(&self) -> Ask<'_> {
        let Self { head, bucket, key, .. } = self;
        let reach = match self.action {
            _ if !key.is_empty() => Reach::Object(key),
            action if action.is_listing() && head.method == Method::GET => {
                let (prefix, delimiter) = (head.parameter("prefix").unwrap_or_default(), head.parameter("delimiter"));
                Reach::Listing { prefix, delimiter }
            }
            // Clients try the first three before anything else, also where their key has only a folder.
            Action::ListBucket | Action::GetBucketLocation | Action::CreateBucket | Action::DeleteObject => {
                Reach::Anywhere
            }
            _ => Reach::Bucket,
        };
        // A part goes by the headers that its upload began with.
        let headers = Some(&head.headers).filter(|_| head.parameter("uploadId").is_none());
        Ask { headers, ..Ask::new(self.action, self.right, bucket, reach) }
    }

    /// Fails unless its operation may run.
    pub fn authorize(&self) -> S3Result<()> {
        let (mut ask, learnt) = (self.ask(), self.new_object.lock().clone());
        let (is_put, begins_object) = (ask.action == Action::PutObject, ask.headers.is_some());
        let is_plain_put = is_put && begins_object && !self.head.headers.contains_key("x-amz-copy-source");
        let own_tags = is_plain_put.then(|| tags_in(&self.head)).transpose()?;
        ask.new_tags = own_tags.as_ref();
        if let Some(NewObject { headers, tags }) = learnt.as_deref() {
            (ask.headers, ask.new_tags) = (Some(headers), Some(tags));
        }
        match (ask.action, ask.reach) {
            // A batch may name only versions.
            (Action::DeleteObject, Reach::Anywhere)
                if self.require(&Ask { action: Action::DeleteObjectVersion, ..ask }).is_ok() => {}
            _ => self.require(&ask)?,
        }
        if ask.right == Right::Append {
            // What is not known would count in the caller's favour.
            let is_known = !is_put || ask.new_tags.is_some();
            self.may_overwrite
                .store(is_known && self.require(&Ask { right: Right::Write, ..ask }).is_ok(), Ordering::Relaxed);
        }
        if ask.headers.and_then(|own| own.get(ACL_HEADER)).is_some_and(|acl| acl == PUBLIC_READ) {
            self.check_may_publish()?;
        }
        if is_put && begins_object { self.authorize_extras(ask) } else { Ok(()) }
    }

    /// The same for a copy or a part, once it is known how its object is to be stored.
    pub fn authorize_as(&self, object: NewObject) -> S3Result<()> {
        *self.new_object.lock() = Some(object.into());
        self.authorize()
    }

    /// A write that also sets tags, an ACL or a lock needs the action for each.
    fn authorize_extras(&self, ask: Ask<'_>) -> S3Result<()> {
        let (ask, has) =
            (Ask { object: Some(&NO_ATTRIBUTES), ..ask }, |name: &str| self.head.headers.contains_key(name));
        let needs = [
            (ask.new_tags.is_some_and(|tags| !tags.is_empty()), Action::PutObjectTagging, Right::Append),
            (self.asks_for_public(), Action::PutObjectAcl, Right::Append),
            (has(LOCK_MODE) || has(LOCK_UNTIL), Action::PutObjectRetention, Right::Write),
            (has(LEGAL_HOLD), Action::PutObjectLegalHold, Right::Write),
        ];
        needs
            .into_iter()
            .filter(|need| need.0)
            .try_for_each(|(_, action, right)| self.require(&Ask { action, right, ..ask }))
    }

    pub fn asks_for_public(&self) -> bool {
        self.head.header(ACL_HEADER) == Some(PUBLIC_READ)
    }

    pub fn check_may_publish(&self) -> S3Result<()> {
        match self.rules().block().blocks_acls {
            true => Err(s3_error!(AccessDenied, "the bucket's public access block has BlockPublicAcls")),
            false => Ok(()),
        }
    }

    /// Whether it asks to bypass the governance retention of `key`, and may.
    pub fn bypasses_governance(&self, key: &str) -> bool {
        let ask = Ask::new(Action::BypassGovernanceRetention, Right::Write, &self.bucket, Reach::Object(key));
        self.head.header("x-amz-bypass-governance-retention").is_some_and(|own| own.eq_ignore_ascii_case("true"))
            && self.require(&ask).is_ok()
    }
}

impl Gateway {
    /// Fails unless a request is still allowed, by its key and its bucket's policy as they are now.
    pub async fn confirm(&self, request: &Request) -> S3Result<()> {
        let (caller, rules) = (self.keys.refresh(request.caller()).await?, self.rules_of(&request.bucket).await?);
        *request.grounds.lock() = Grounds { caller, rules };
        request.authorize()
    }
}
