//! Buckets, their tags and policies, S3 keys and lifecycle rules. Each is in the model as a key that is there or is not.

use bytes::Bytes;
use rand::{Rng, rngs::StdRng, seq::IndexedRandom};
use restripe_client::Error;
use restripe_model::{AccessKey, Bucket, BucketSetting, Expiration, Rule, RuleSet, Secret};

use crate::{machine::Verdict, model::Value, user::User};

#[derive(Clone, Copy, Debug)]
enum Kind {
    Bucket,
    Tags,
    Policy,
    Key,
    Rules,
}

const KINDS: [Kind; 5] = [Kind::Bucket, Kind::Tags, Kind::Policy, Kind::Key, Kind::Rules];

/// No number is used twice, so that one call with no answer does not excuse all that follows.
#[derive(Clone, Copy)]
pub struct Setting(Kind, u64);

impl Setting {
    fn name(self) -> String {
        format!("{:?}-{}", self.0, self.1).to_lowercase()
    }

    /// None for the key of an object.
    pub fn named(name: &str) -> Option<Self> {
        let number = name.split_once('-')?.1.parse().ok()?;
        KINDS.into_iter().map(|kind| Self(kind, number)).find(|setting| setting.name() == name)
    }

    /// Every other key is an imported one.
    fn id(self) -> String {
        if self.1.is_multiple_of(2) { AccessKey::new_id(&self.name(), 0) } else { format!("imported-{}", self.1) }
    }
}

impl User {
    /// Makes a setting and mostly undoes it at once, or looks an earlier one up.
    pub async fn change_a_setting(&self, rng: &mut StdRng) -> Verdict {
        let model = &self.machine.world.model;
        let earlier = Vec::from_iter(model.lock().keys().iter().filter_map(|name| Setting::named(name)));
        if let Some(&setting) = earlier.choose(rng).filter(|_| rng.random_bool(0.6)) {
            return self.look_up(setting).await.map(drop);
        }
        let setting = Setting(*KINDS.choose(rng).unwrap(), model.lock().tick());
        if self.set(setting, true).await.is_ok() && rng.random_bool(0.8) {
            self.set(setting, false).await.ok();
        }
        Ok(())
    }

    async fn set(&self, setting: Setting, is_there: bool) -> Result<(), Error> {
        let (client, name) = (&self.client, setting.name());
        let call = async {
            match (setting.0, is_there) {
                (Kind::Bucket, true) => client.create_bucket(&Bucket::named(&name)).await.map(drop),
                (Kind::Bucket, false) => client.delete_bucket(&name).await,
                (Kind::Tags, true) => {
                    client.create_bucket(&Bucket::named(&name)).await?;
                    client.set_bucket_tags(&name, [("team".to_owned(), "red".to_owned())].into()).await
                }
                (Kind::Tags, false) => client.set_bucket_tags(&name, Default::default()).await,
                (Kind::Policy, true) => {
                    client.create_bucket(&Bucket::named(&name)).await?;
                    client.configure_bucket(&name, BucketSetting::Policy("{}".to_owned())).await
                }
                (Kind::Policy, false) => client.configure_bucket(&name, BucketSetting::Policy(String::new())).await,
                (Kind::Key, true) => {
                    let (id, secret, rights) =
                        (setting.id(), Secret::Plain("a secret that is long enough".to_owned()), [].into());
                    client
                        .create_access_key(&AccessKey {
                            name: name.clone(),
                            id,
                            secret,
                            rights,
                            created_ms: 0,
                            expires_ms: None,
                        })
                        .await
                }
                (Kind::Key, false) => client.delete_access_key(&setting.id()).await,
                (Kind::Rules, _) => {
                    let (prefix, expiration) = (format!("{name}/"), Some(Expiration::AfterSeconds(1 << 30)));
                    let rule = Rule { name: "tidy".to_owned(), prefix, expiration, ..Default::default() };
                    let rules = Vec::from_iter(is_there.then_some(rule));
                    client.set_rules(&RuleSet { bucket: name.clone(), rules, ..Default::default() }).await
                }
            }
        };
        self.write(&name, is_there.then(Bytes::new), call).await
    }

    /// As [`User::get`].
    pub async fn look_up(&self, setting: Setting) -> Result<Result<Value, Error>, String> {
        let (client, name) = (&self.client, setting.name());
        let call = async {
            match setting.0 {
                Kind::Bucket => _ = client.bucket(&name).await?,
                Kind::Tags => _ = client.bucket(&name).await?.tags.pop_first().ok_or(Error::not_found("no tags"))?,
                Kind::Policy => {
                    _ = client
                        .bucket_settings(&name)
                        .await?
                        .access
                        .policy
                        .get(..1)
                        .ok_or(Error::not_found("no policy"))?
                }
                Kind::Key => _ = client.access_key(&setting.id()).await?,
                Kind::Rules => _ = client.rules(&name).await?.rules.pop().ok_or(Error::not_found("no rules"))?,
            }
            Ok(Vec::new())
        };
        self.read(&name, call).await
    }
}
