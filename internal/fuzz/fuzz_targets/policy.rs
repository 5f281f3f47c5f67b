//! No bucket policy panics, or locks the owner out. One that lets a stranger in from any address counts as public.
#![no_main]
#![allow(dead_code, unused_imports, reason = "the gateway uses the rest")]

#[path = "../../../gateway/src/access/mod.rs"]
mod access;
#[path = "../../../gateway/src/json.rs"]
mod json;

use access::{Action, Ask, Context, Reach, Rules, Verdict, Who, decide};
use restripe_model::{Attributes, Bucket, BucketSetting, Right};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (rules, none) =
        (Rules::of(Bucket::named("box").with(BucketSetting::Policy(text.to_owned())).unwrap()), Attributes::new());
    let context = Context { address: "192.0.2.1".parse().unwrap(), is_secure: true, referer: None };
    for &action in Action::ALL {
        let reach = if action.is_on_object() { Reach::Object("a/b") } else { Reach::Bucket };
        let ask = Ask { object: Some(&none), new_tags: Some(&none), ..Ask::new(action, Right::Read, "box", reach) };
        assert!(!action.is_on_policy() || decide(Who::Owner, &ask, &context, &rules) == Verdict::Yes);
        let is_open = decide(Who::Anonymous, &ask, &context, &rules) == Verdict::Yes;
        assert!(!is_open || rules.has_public_policy() || text.contains("IpAddress") || text.contains('\\'));
    }
});
