//! Pure: from the store and the time to the model, and a verdict on each object.
//!
//! Every part is a function of the store alone. [`Compiler`] only remembers which parts an event made stale and what
//! they were before, so that it reports nothing that did not change.

mod children;
mod fallback;
mod gateway;
mod identity;
mod injection;
mod policy;
mod resilience;
pub mod resolve;
mod service;
mod stale;
pub mod verdict;
mod workload;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use children::{Child, Order, gateway_name};
pub use gateway::named_ports as gateway_listeners;
use jiff::Timestamp;
use stale::Stale;
pub use verdict::Verdict;

use crate::model::{Gateway, Key, Mesh, Service, Terms, Workload};
use crate::source::store::Table;
use crate::source::{Event, Store, Subject};

/// One part that came, changed or went.
#[derive(Debug, PartialEq)]
pub struct Change<K, T> {
    pub key: K,
    pub old: Option<Arc<T>>,
    pub new: Option<Arc<T>>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    pub services: Vec<Change<Key, Service>>,
    pub gateways: Vec<Change<Key, Gateway>>,
    /// By pod.
    pub workloads: Vec<Change<Key, Workload>>,
    /// By ServiceAccount.
    pub identities: Vec<Change<Key, Terms>>,
    pub verdicts: Vec<Change<Subject, Verdict>>,
}

#[derive(Debug, Default, PartialEq)]
struct Output {
    services: Table<Arc<Service>>,
    gateways: Table<Arc<Gateway>>,
    workloads: Table<Arc<Workload>>,
    identities: Table<Arc<Terms>>,
    suspended: BTreeSet<Key>,
    verdicts: BTreeMap<Subject, Arc<Verdict>>,
}

pub struct Compiler {
    mesh: Mesh,
    store: Store,
    stale: Stale,
    output: Output,
    /// When each verdict runs out by itself.
    alarms: BTreeSet<(Timestamp, Subject)>,
}

impl Compiler {
    pub fn new(mesh: Mesh) -> Self {
        Self {
            mesh,
            store: Store::default(),
            stale: Stale::default(),
            output: Output::default(),
            alarms: BTreeSet::new(),
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn apply(&mut self, event: Event) {
        let subject = match &event {
            Event::Upsert(object) => object.subject(),
            Event::Remove(subject) => subject.clone(),
            Event::Installed(kind, installed) if *installed != self.store.missing.contains(kind) => return,
            Event::Installed(kind, true) => return self.change_all(|store| store.missing.retain(|it| it != kind)),
            Event::Installed(kind, false) => return self.change_all(|store| store.missing.extend([kind])),
            Event::Trust(trust) => return self.change_all(|store| store.trust = Some(trust.clone())),
            Event::Installation(it) => return self.change_all(|store| store.installation = Some(it.clone())),
        };
        // What depended on the object before the event is as stale as what depends on it afterwards.
        let mut before = Stale::default();
        before.mark(&self.store, &subject);
        let changed = match event {
            Event::Upsert(object) => self.store.upsert(object),
            _ => self.store.remove(&subject),
        };
        if changed {
            self.stale.merge(before);
            self.stale.mark(&self.store, &subject);
        }
    }

    fn change_all(&mut self, change: impl FnOnce(&mut Store)) {
        change(&mut self.store);
        self.stale.mark_all(&self.store);
    }

    /// The next time at which [`Self::compile`] gives another result with no event.
    pub fn next_change(&self) -> Option<Timestamp> {
        self.alarms.first().map(|(time, _)| *time)
    }

    pub fn compile(&mut self, now: Timestamp) -> Changes {
        let mut stale = std::mem::take(&mut self.stale);
        stale.verdicts.extend(self.alarms.iter().take_while(|(time, _)| *time <= now).map(|(_, due)| due.clone()));
        let (mesh, store, output) = (&self.mesh, &self.store, &mut self.output);

        let identities = stale.identities(store, &output.identities);
        let identities = update(&mut output.identities, identities, |key| identity::terms(store, mesh, key));
        for Change { key, new, .. } in &identities {
            let suspended = new.as_ref().is_some_and(|terms| terms.suspended);
            let changed = if suspended { output.suspended.insert(key.clone()) } else { output.suspended.remove(key) };
            // Any service may allow it, and suspensions are rare.
            if changed {
                stale.services.extend(store.mesh_services.keys().cloned());
            }
        }
        let gateways = update(&mut output.gateways, stale.gateways.clone(), |key| gateway::compile(store, key));
        let services = update(&mut output.services, stale.services.clone(), |key| {
            service::compile(store, mesh, &output.suspended, key)
        });
        let pods = stale.pods(store, mesh, &services, &output.workloads);
        let workloads = update(&mut output.workloads, pods, |key| workload::compile(store, &output.services, key));
        let verdicts =
            update(&mut output.verdicts, stale.verdicts, |subject| verdict::judge(store, mesh, subject, now));

        for Change { key, old, new } in &verdicts {
            if let Some(time) = old.as_ref().and_then(|verdict| verdict.expires) {
                self.alarms.remove(&(time, key.clone()));
            }
            self.alarms.extend(new.as_ref().and_then(|verdict| verdict.expires).map(|time| (time, key.clone())));
            if new.as_ref().is_some_and(|verdict| verdict.accepted.is_ok()) {
                self.store.accept(key);
            }
        }
        Changes { services, gateways, workloads, identities, verdicts }
    }
}

fn update<K: Ord + Clone, T: PartialEq>(
    parts: &mut BTreeMap<K, Arc<T>>,
    stale: BTreeSet<K>,
    compile: impl Fn(&K) -> Option<T>,
) -> Vec<Change<K, T>> {
    let mut changes = Vec::new();
    for key in stale {
        let new = compile(&key);
        if parts.get(&key).map(Arc::as_ref) != new.as_ref() {
            let new = new.map(Arc::new);
            let old = match &new {
                Some(part) => parts.insert(key.clone(), part.clone()),
                None => parts.remove(&key),
            };
            changes.push(Change { key, old, new });
        }
    }
    changes
}
