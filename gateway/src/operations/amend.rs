//! Changes an object's class, headers, tags, ACL or time. Its bytes and ETag stay.
//!
//! With versioning, a copy onto itself makes a new version, which has the very bytes of the old one.

use restripe_client::{ConvertOptions, Route, internal::SwapTerms};
use restripe_model::{Attributes, Object, Which, tags, tags::Tags};

use crate::{
    access::set_public,
    errors::{S3Result, s3_error, to_s3},
    gateway::{Gateway, MAX_ATTEMPTS, contended, unless_overtaken},
    headers::is_kept,
    reply::{Answer, Reply},
    request::Request,
};

/// What is None stays as it is.
#[derive(Default)]
pub struct Amendment {
    pub headers: Option<Attributes>,
    pub tags: Option<Tags>,
    pub is_public: Option<bool>,
    /// Its `touch` renews Last-Modified, from which rules count an age. Build caches keep what they use alive that way.
    pub terms: SwapTerms,
}

impl Amendment {
    pub fn apply(&self, mut attributes: Attributes) -> Attributes {
        if let Some(headers) = &self.headers {
            attributes.retain(|name, _| !is_kept(name));
            attributes.extend(headers.clone());
        }
        self.tags.iter().for_each(|new| tags::replace(&mut attributes, new));
        self.is_public.iter().for_each(|&is_public| set_public(&mut attributes, is_public));
        attributes
    }
}

impl Gateway {
    /// None if the key has stopped holding this version.
    async fn amend(&self, mut object: Object, amendment: &Amendment) -> S3Result<Option<Object>> {
        for _ in 0..MAX_ATTEMPTS {
            let attributes = amendment.apply(object.attributes.clone());
            if let Some(amended) =
                unless_overtaken(self.client.swap_attributes(&object, attributes, amendment.terms).await)?
            {
                return Ok(Some(amended));
            }
            let now = self.lookup_again(&object).await?;
            let Some(now) = now.filter(|now| now.version.is_latest() || !amendment.terms.is_copy) else {
                return Ok(None);
            };
            object = now;
        }
        Err(contended())
    }

    /// The same for the version that a request names, once that has passed `check`.
    pub(super) async fn amend_wanted(
        &self,
        request: &Request,
        amendment: &Amendment,
        check: impl Fn(&Object) -> S3Result<()>,
        reply: Reply,
    ) -> Answer {
        for _ in 0..MAX_ATTEMPTS {
            let object = self.find(request.wanted()?).await?;
            check(&object)?;
            let attributes = amendment.apply(object.attributes.clone());
            // After any change it is checked again, since what may be done to it can depend on its tags.
            if let Some(object) =
                unless_overtaken(self.client.swap_attributes(&object, attributes, amendment.terms).await)?
            {
                return Ok(reply.with("x-amz-version-id", self.version_id(request.wanted()?, &object).await));
            }
        }
        Err(contended())
    }

    /// As [`Self::amend`], after converting it to a class. That converts the old version too, so it is not for a caller who may only add.
    pub(super) async fn change_in_place(
        &self,
        request: &Request,
        object: Object,
        class: Option<&str>,
        amendment: &Amendment,
    ) -> S3Result<Option<Object>> {
        let to = self.classes.code(class)?;
        if self.classes.code(Some(self.classes.of(object.code)))? != to || object.converting_to.is_some() {
            request.long_work.notify_one();
            let options = ConvertOptions::new(to).route(Route::Direct).only(object.content);
            let convert = async {
                self.client.wait(&self.client.convert(&object.key, &options).await?.id, |_| {}).await?.check()
            };
            if let Err(error) = convert.await {
                let now = self.lookup_again(&object).await?.filter(|now| now.version.is_latest());
                return now.map_or(Ok(None), |_| Err(to_s3(error)));
            }
            self.confirm(request).await?;
            if request.only_adds() {
                return Err(s3_error!(AccessDenied, "this key may now only add"));
            }
        }
        self.amend(object, amendment).await
    }

    /// Whether an object can stay as it is encrypted, where encryption with the cluster's key `is_asked` for or not.
    /// One under an earlier key cannot, since a copy onto itself is how that is changed.
    pub(super) fn keeps_encryption(&self, object: &Object, is_asked: bool) -> bool {
        match &object.encryption {
            None => !is_asked,
            Some(own) => !own.has_customer_key() && (!is_asked || self.client.keyring().is_current(&own.key)),
        }
    }

    pub(super) async fn lookup_again(&self, object: &Object) -> S3Result<Option<Object>> {
        Ok(self.lookup(&object.key, Which::Id(object.version.id)).await?.filter(|now| now.content == object.content))
    }
}
