//! The one function that says yes or no.

use restripe_model::{AccessKey, Bucket};
use restripe_proto::v1::PublicAccessBlock;

use super::{
    action::Action,
    ask::{Ask, Context, Reach, Who, is_public},
    policy::Policy,
};

/// A bucket's settings, with its policy read.
pub struct Rules {
    pub bucket: Bucket,
    /// None if it cannot be read, as when a later release has written it. It then denies everything.
    policy: Option<Policy>,
}

impl Rules {
    pub fn of(bucket: Bucket) -> Self {
        let policy = match bucket.access.policy.as_str() {
            "" => Some(Policy::default()),
            text => Policy::parse(text, &bucket.name).ok(),
        };
        Self { bucket, policy }
    }

    pub fn block(&self) -> PublicAccessBlock {
        self.bucket.access.block.unwrap_or_default()
    }

    pub fn has_public_policy(&self) -> bool {
        self.policy.as_ref().is_some_and(Policy::is_public)
    }
}

/// The actions by which its bucket's policy may let `key` destroy history, whatever its grants are.
pub fn destructive_actions(bucket: Bucket, key: &AccessKey) -> Vec<&'static str> {
    let allowed = Rules::of(bucket).policy.unwrap_or_default().may_allow(key);
    Action::ALL.iter().filter(|&&own| own.can_destroy_history() && allowed.has(own)).map(|own| own.name()).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Yes,
    /// The policy says so.
    Denied,
    NothingAllows,
}

/// A Deny wins. Otherwise it takes a key's grant, an Allow, or a public object.
pub fn decide(who: Who<'_>, ask: &Ask<'_>, context: &Context, rules: &Rules) -> Verdict {
    let by_policy = rules.policy.as_ref().map_or(Some(false), |policy| policy.judge(who, ask, context));
    let is_allowed = match who {
        // So that no policy is for ever.
        Who::Owner if ask.action.is_on_policy() => true,
        _ if by_policy == Some(false) => return Verdict::Denied,
        Who::Owner => true,
        Who::Key(key) => by_policy.is_some() || is_granted(key, ask) || is_public_read(ask, rules),
        Who::Anonymous => (by_policy.is_some() && is_open_to_anyone(ask.action, rules)) || is_public_read(ask, rules),
    };
    if is_allowed { Verdict::Yes } else { Verdict::NothingAllows }
}

fn is_granted(key: &AccessKey, ask: &Ask<'_>) -> bool {
    let right = match ask.reach {
        _ if ask.action == Action::ListAllMyBuckets => return true,
        _ if ask.action == Action::BypassGovernanceRetention => None,
        Reach::Bucket => key.rights.get(ask.bucket).copied(),
        Reach::Anywhere => key.right_within(ask.bucket),
        Reach::Listing { prefix: start, .. } | Reach::Object(start) => key.right_to(ask.bucket, start),
    };
    right >= Some(ask.right)
}

fn is_open_to_anyone(action: Action, rules: &Rules) -> bool {
    let is_restricted = rules.block().restricts_policies && rules.has_public_policy();
    !(is_restricted || action.is_on_policy() || action == Action::PutBucketPublicAccessBlock)
}

fn is_public_read(ask: &Ask<'_>, rules: &Rules) -> bool {
    ask.action.plain() == Action::GetObject && !rules.block().ignores_acls && ask.object.is_none_or(is_public)
}
