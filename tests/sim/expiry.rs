//! A rule deletes only what it would still delete if it looked again.

use restripe_client::internal::SwapTerms;
use restripe_model::{Attributes, Expiration, Rule, RuleSet, tags, tags::Tags};

use crate::{
    cluster::Cluster,
    machine::{Fault, PAUSE, Trap},
    user::User,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Meanwhile {
    Nothing,
    Overwrite,
    Untag,
    RemoveTheRule,
}

fn doomed() -> Tags {
    Tags::from([("keep".to_owned(), "no".to_owned())])
}

async fn tag(user: &User, with: &Tags) {
    let mut attributes = Attributes::new();
    tags::replace(&mut attributes, with);
    user.client.swap_attributes(&user.client.find("x").await.unwrap(), attributes, SwapTerms::default()).await.unwrap();
}

#[test]
fn a_change_between_the_look_and_the_delete_spares_the_object() {
    for meanwhile in [Meanwhile::Nothing, Meanwhile::Overwrite, Meanwhile::Untag, Meanwhile::RemoveTheRule] {
        let mut cluster = Cluster::new(1);
        *cluster.world.trap.lock() = Some(Trap { point: "rules.before_expiry", passes: 0, fault: Fault::Delay });
        cluster.act(async |user| {
            user.put("x", 4000, "2+1", 2000).await.unwrap();
            tag(&user, &doomed()).await;
            user.set_expiry(Some(("x", doomed()))).await.unwrap();
        });
        while cluster.world.trap.lock().is_some() {
            cluster.step();
        }
        cluster.act(async move |user| match meanwhile {
            Meanwhile::Nothing => {}
            Meanwhile::Overwrite => user.put("x", 4000, "2+1", 2000).await.unwrap(),
            Meanwhile::Untag => tag(&user, &Tags::new()).await,
            Meanwhile::RemoveTheRule => user.set_expiry(None).await.unwrap(),
        });
        cluster.run_for(PAUSE);
        cluster.heal();
        let is_there = cluster.act(async |user| user.client.get_bytes("x", ..).await.is_ok());
        assert_eq!(is_there, Some(meanwhile != Meanwhile::Nothing), "{meanwhile:?}");
    }
}

#[test]
fn a_touch_between_the_look_and_the_delete_gives_the_object_its_whole_age_again() {
    let mut cluster = Cluster::new(1);
    *cluster.world.trap.lock() = Some(Trap { point: "rules.before_expiry", passes: 0, fault: Fault::Delay });
    let set_rule = |cluster: &mut Cluster, name: String| {
        let expiration = Some(Expiration::AfterSeconds(PAUSE.as_secs() * 3 / 2));
        let rules = vec![Rule { name, prefix: "x".to_owned(), expiration, ..Default::default() }];
        cluster.act(async |user| user.client.set_rules(&RuleSet { rules, ..Default::default() }).await.unwrap());
    };
    cluster.act(async |user| user.put("x", 4000, "2+1", 2000).await.unwrap());
    set_rule(&mut cluster, "tidy".to_owned());
    while cluster.world.trap.lock().is_some() {
        cluster.step();
    }
    cluster.act(async |user| {
        let terms = SwapTerms { touch: true, ..Default::default() };
        user.client.swap_attributes(&user.client.find("x").await.unwrap(), Attributes::new(), terms).await.unwrap()
    });
    for (wait, is_kept) in [(PAUSE * 5 / 4, true), (PAUSE / 2, false)] {
        cluster.run_for(wait);
        // After so slow a pass the next is far off, unless the rules change.
        set_rule(&mut cluster, is_kept.to_string());
        cluster.run_for(PAUSE / 15);
        assert_eq!(cluster.act(async |user| user.client.head("x").await.is_ok()), Some(is_kept));
    }
}
