//! Lets keys share their strings.
//!
//! Many objects have the same namespace, and the objects of one service have the same name. Each
//! thread remembers the strings that it made last, so nothing needs a lock or has to be cleaned up.

use std::cell::RefCell;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

const SLOTS: usize = 4096;
/// The longest name that Kubernetes allows.
const MAX_LENGTH: usize = 253;

thread_local! {
    static RECENT: RefCell<Vec<Option<Arc<str>>>> = RefCell::new(vec![None; SLOTS]);
}

/// Like `Arc::from`, but may return an equal string that exists already.
pub(crate) fn shared(name: &str) -> Arc<str> {
    if name.len() > MAX_LENGTH {
        return name.into();
    }

    let mut hasher = DefaultHasher::new();
    hasher.write(name.as_bytes());
    let slot = hasher.finish() as usize % SLOTS;

    RECENT.with_borrow_mut(|recent| match &recent[slot] {
        Some(known) if **known == *name => known.clone(),
        _ => recent[slot].insert(name.into()).clone(),
    })
}
