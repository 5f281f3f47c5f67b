//! The matrices of the codes in use, each stored once under its hash and never deleted.

use std::collections::BTreeMap;

use restripe_codes::Code;
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{CodeId, Group, Stripe};
use sha2::{Digest, Sha256};

use super::{Catalog, Transaction, keys};

pub fn code_id(code: &Code) -> CodeId {
    CodeId::parse(&Sha256::digest(code.to_bytes())[..16]).expect("16 bytes")
}

pub async fn get(catalog: &Catalog, id: CodeId) -> Result<Code> {
    if let Some(code) = catalog.codes.lock().get(&id) {
        return Ok(code.clone());
    }
    let stored = catalog.get(&keys::CODES.key(id)).await?.filter(|stored| code_id(&stored.value) == id);
    let stored = stored.ok_or_else(|| Error::damaged(format!("code {id} is missing from the catalog")))?;
    Ok(catalog.codes.lock().get_or_insert(id, || stored.value).clone())
}

/// The codes that are needed to tell what a group survives: those with local parities, unless they are damaged.
pub async fn local_ones(catalog: &Catalog, group: &Group) -> Result<BTreeMap<CodeId, Code>> {
    let mut codes = BTreeMap::new();
    for stripe in group.stripes.iter().filter(|stripe| group.scheme_of(stripe).locals() > 0) {
        match get(catalog, stripe.code).await {
            Err(error) if error.kind() == ErrorKind::Damaged => {}
            code => _ = codes.insert(stripe.code, code?),
        }
    }
    Ok(codes)
}

/// Whether a stripe can be decoded without the shards at these places. Its code is read only if counting cannot tell.
pub async fn survives(catalog: &Catalog, group: &Group, stripe: &Stripe, missing: &[usize]) -> Result<bool> {
    if missing.len() <= group.scheme.tolerance() || missing.len() > stripe.parities.len() {
        return Ok(missing.len() <= group.scheme.tolerance());
    }
    match get(catalog, stripe.code).await {
        Err(error) if error.kind() == ErrorKind::Damaged => Ok(false),
        code => Ok(code?.survives(missing)),
    }
}

/// Stores those of `codes` that are missing or damaged, and makes `change` depend on their being there.
///
/// If etcd is restored to an earlier state just before `change` applies, the codes could be gone again. Expecting each
/// would take too many operations. But a state that has the code which was written last has all the earlier ones too, so
/// it is enough to expect that one.
pub async fn with_codes(catalog: &Catalog, change: Transaction, codes: &[&Code]) -> Result<Transaction> {
    let mut newest = None;
    for (index, &code) in codes.iter().enumerate() {
        if !codes[..index].contains(&code) {
            newest = newest.max(Some(keep_code(catalog, code).await?));
        }
    }
    Ok(newest.into_iter().fold(change, |change, (_, id)| change.if_present(&keys::CODES.key(id))))
}

/// Returns its revision, and its id.
async fn keep_code(catalog: &Catalog, code: &Code) -> Result<(u64, CodeId)> {
    let id = code_id(code);
    let key = keys::CODES.key(id);
    loop {
        let (revision, stored) = catalog.get_replaceable(&key).await?;
        if let Some(revision) = revision.filter(|_| stored.as_ref() == Some(code)) {
            return Ok((revision, id));
        }
        let stored = catalog.commit(Transaction::default().if_as_read(&key, revision).put(&key, code)).await?;
        if let Some(revision) = stored.revision() {
            return Ok((revision, id));
        }
    }
}
