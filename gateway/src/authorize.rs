//! Turns a request into the questions that [`decide`] answers.
//!
//! They are asked before the operation runs, and again once its body has come, which may be hours later. What depends
//! on a stored version is asked where that is looked up (`lookup.rs`), so that it is asked of the very version that is
//! then used.

use std::sync::atomic::Ordering;

use hyper::Method;
use restripe_model::{Attributes, Right, tags::Tags};

use crate::{
    access::{ACL_HEADER, Action, Ask, PUBLIC_READ, Reach, Rules, Verdict, Who, decide},
    errors::{S3Error, S3Result, s3_error},
    gateway::Gateway,
    headers::tags_in,
    request::{Grounds, Request},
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
        // A part does not repeat the headers that its upload was allowed with.
        let headers = Some(&head.headers).filter(|_| head.parameter("uploadId").is_none());
        Ask { headers, ..Ask::new(self.action, self.right, bucket, reach) }
    }

    /// Fails unless its operation may run.
    pub fn authorize(&self) -> S3Result<()> {
        let (ask, head) = (self.ask(), &self.head);
        // A copy knows its tags only once it has found its source.
        let is_new = ask.action == Action::PutObject && ask.headers.is_some();
        let tags = (is_new && !head.headers.contains_key("x-amz-copy-source")).then(|| tags_in(head));
        let ask = Ask { new_tags: tags.as_ref().and_then(|tags| tags.as_ref().ok()), ..ask };
        match (ask.action, ask.reach) {
            // A batch may name only versions.
            (Action::DeleteObject, Reach::Anywhere)
                if self.require(&Ask { action: Action::DeleteObjectVersion, ..ask }).is_ok() => {}
            _ => self.require(&ask)?,
        }
        if ask.right == Right::Append {
            self.may_overwrite.store(self.require(&Ask { right: Right::Write, ..ask }).is_ok(), Ordering::Relaxed);
        }
        if self.asks_for_public() {
            self.check_may_publish()?;
        }
        tags.map_or(Ok(()), |tags| self.authorize_new_object(&tags?))
    }

    /// A write that also sets tags, an ACL or a lock needs the action for each.
    pub fn authorize_new_object(&self, tags: &Tags) -> S3Result<()> {
        let right = if self.only_adds() { Right::Append } else { Right::Write };
        let ask = Ask { right, new_tags: Some(tags), object: Some(&NO_ATTRIBUTES), ..self.ask() };
        let has = |name: &str| self.head.headers.contains_key(name);
        let needs = [
            (true, Action::PutObject, right),
            (!tags.is_empty(), Action::PutObjectTagging, right),
            (self.asks_for_public(), Action::PutObjectAcl, right),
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
