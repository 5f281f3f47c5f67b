//! Lets callers who ask at the same time share one call to the coordinator.
//!
//! A question never joins a call that is already on its way, so its answer is as new as that of a call of its own. A
//! caller who is alone waits for nobody.

use std::sync::Arc;

use parking_lot::Mutex;
use restripe_model::limits;
use tokio::sync::oneshot;

use crate::{Error, Result};

type Question<T> = (String, oneshot::Sender<Result<T>>);

pub struct Batcher<T> {
    waiting: Mutex<Vec<Question<T>>>,
    /// Held while a call is on its way.
    turn: tokio::sync::Mutex<()>,
}

impl<T: Clone + Send + 'static> Batcher<T> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { waiting: Mutex::default(), turn: tokio::sync::Mutex::default() })
    }

    /// `call` is given different names, and answers for each. It may serve other callers, and not this one.
    pub async fn ask<F>(self: &Arc<Self>, name: &str, call: impl FnOnce(Vec<String>) -> F + Send + 'static) -> Result<T>
    where
        F: Future<Output = Result<Vec<Result<T>>>> + Send,
    {
        let (batcher, (answer, answered)) = (self.clone(), oneshot::channel());
        self.waiting.lock().push((name.to_owned(), answer));
        // A task of its own, so that a caller who leaves does not take the others along.
        tokio::spawn(async move {
            let _turn = batcher.turn.lock().await;
            let questions = batcher.take();
            let mut names = Vec::from_iter(questions.iter().map(|(name, _)| name.clone()));
            names.sort_unstable();
            names.dedup();
            if names.is_empty() {
                return;
            }
            let answers = call(names.clone()).await.unwrap_or_else(|error| vec![Err(error); names.len()]);
            for (name, caller) in questions {
                let answer = answers.get(names.partition_point(|other| *other < name)).cloned();
                caller.send(answer.unwrap_or_else(|| Err(Error::other("the coordinator left a key out")))).ok();
            }
        });
        answered.await.map_err(Error::other)?
    }

    fn take(&self) -> Vec<Question<T>> {
        let mut waiting = self.waiting.lock();
        waiting.retain(|(_, caller)| !caller.is_closed());
        let count = waiting.len().min(limits::MAX_BATCHED_KEYS);
        waiting.drain(..count).collect()
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    #[tokio::test]
    async fn each_caller_gets_its_own_answer_from_a_shared_call() {
        let (batcher, calls) = (Batcher::new(), Arc::new(Mutex::new(Vec::new())));
        let names = Vec::from_iter((0..300).map(|number| (number / 2 * 7 % 150).to_string()));
        let answer = |name: &str| if name == "7" { Err(Error::not_found(name)) } else { Ok(format!("{name}!")) };
        let ask = |name: &String| {
            let (calls, name, batcher) = (calls.clone(), name.clone(), batcher.clone());
            let call = async move |names: Vec<String>| {
                calls.lock().push(names.len());
                Ok(names.iter().map(|name| answer(name)).collect())
            };
            async move { batcher.ask(&name, call).await }
        };
        assert_eq!(join_all(names.iter().map(ask)).await, Vec::from_iter(names.iter().map(|name| answer(name))));
        assert_eq!(*calls.lock(), [64, 64, 22]);
    }
}
