//! Collections for the many small sets that the operator keeps, such as the children of each object.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;

/// Up to this size, a set has no spare capacity.
const EXACT_UP_TO: usize = 16;

/// A set in a sorted vector. A `BTreeSet` takes room for eleven values even when it holds one.
#[derive(Clone)]
pub struct SmallSet<T>(Vec<T>);

// Deriving this would require `T` to implement `Default`.
impl<T> Default for SmallSet<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Ord> SmallSet<T> {
    pub fn insert(&mut self, value: T) {
        let Err(position) = self.0.binary_search(&value) else {
            return;
        };
        if self.0.len() < EXACT_UP_TO {
            self.0.reserve_exact(1);
        }
        self.0.insert(position, value);
    }

    pub fn remove(&mut self, value: &T) {
        if let Ok(position) = self.0.binary_search(value) {
            self.0.remove(position);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn as_slice(&self) -> &[T] {
        &self.0
    }
}

/// A map from each key to a set of values. A key is present only while it has values.
pub struct Index<K, V>(HashMap<K, SmallSet<V>>);

impl<K, V> Default for Index<K, V> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash + Clone, V: Ord + Clone> Index<K, V> {
    /// Adds the value under each of the keys.
    pub fn add<'a>(&mut self, keys: impl IntoIterator<Item = &'a K>, value: &V)
    where
        K: 'a,
    {
        for key in keys {
            self.0.entry(key.clone()).or_default().insert(value.clone());
        }
    }

    /// Removes the value from each of the keys.
    pub fn remove<'a>(&mut self, keys: impl IntoIterator<Item = &'a K>, value: &V)
    where
        K: 'a,
    {
        for key in keys {
            let Some(values) = self.0.get_mut(key) else {
                continue;
            };
            values.remove(value);
            if values.is_empty() {
                self.0.remove(key);
            }
        }
    }

    /// The values under one key, in order.
    pub fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> &[V]
    where
        K: Borrow<Q>,
    {
        self.0.get(key).map_or(&[], SmallSet::as_slice)
    }

    /// The values that are under at least one of the keys, in order.
    pub fn any_of<'a>(&self, keys: impl IntoIterator<Item = &'a K>) -> Vec<V>
    where
        K: 'a,
    {
        let mut values = Vec::new();
        for key in keys {
            values.extend_from_slice(self.get(key));
        }

        // The stable sort merges runs that are sorted already.
        values.sort();
        values.dedup();
        values
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.0.keys()
    }
}
