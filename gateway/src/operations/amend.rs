//! Changes an object's class, headers, tags or time. Its bytes and ETag stay.

use restripe_client::{ConvertOptions, Route};
use restripe_model::{Attributes, Object, tags, tags::Tags};

use crate::{
    errors::{S3Result, to_s3},
    gateway::{Gateway, MAX_ATTEMPTS, contended, unless_overtaken},
    headers::is_kept,
    request::Request,
};

/// What is None stays as it is.
#[derive(Default)]
pub struct Amendment {
    pub headers: Option<Attributes>,
    pub tags: Option<Tags>,
    /// Renews Last-Modified, from which rules count an age. Build caches keep what they use alive that way.
    pub touch: bool,
}

impl Amendment {
    pub fn apply(&self, mut attributes: Attributes) -> Attributes {
        if let Some(headers) = &self.headers {
            attributes.retain(|name, _| !is_kept(name));
            attributes.extend(headers.clone());
        }
        self.tags.iter().for_each(|new| tags::replace(&mut attributes, new));
        attributes
    }
}

impl Gateway {
    /// None if the key has stopped holding this version.
    pub(super) async fn amend(&self, mut object: Object, amendment: &Amendment) -> S3Result<Option<Object>> {
        for _ in 0..MAX_ATTEMPTS {
            let attributes = amendment.apply(object.attributes.clone());
            if let Some(amended) =
                unless_overtaken(self.client.swap_attributes(&object, attributes, amendment.touch).await)?
            {
                return Ok(Some(amended));
            }
            let Some(now) = self.lookup_again(&object).await? else { return Ok(None) };
            object = now;
        }
        Err(contended())
    }

    /// The same, after converting it to a class.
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
                return self.lookup_again(&object).await?.map_or(Ok(None), |_| Err(to_s3(error)));
            }
        }
        self.amend(object, amendment).await
    }

    pub(super) async fn lookup_again(&self, object: &Object) -> S3Result<Option<Object>> {
        Ok(self.lookup(&object.key).await?.filter(|now| now.content == object.content))
    }
}
