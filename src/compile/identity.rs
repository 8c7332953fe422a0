//! MeshIdentities: the ServiceAccount behind a name, and the terms of its certificates.

use crate::api::Fault;
use crate::api::mesh_identity::MeshIdentitySpec;
use crate::api::mesh_service::MeshServiceSpec;
use crate::api::time::format_duration;
use crate::model::{Key, Mesh, Terms};
use crate::source::store::in_namespace;
use crate::source::{Meta, Store};

pub fn account(key: &Key, spec: &MeshIdentitySpec) -> Key {
    key.sibling(spec.service_account_name.as_deref().unwrap_or(&key.name))
}

/// The ServiceAccount that a service's pods must run as.
pub fn of_service(store: &Store, mesh: &Mesh, service: &Key, spec: &MeshServiceSpec) -> Key {
    let name = service.sibling(spec.identity.as_deref().unwrap_or(&service.name));
    let identity = store.identities.get(&name).and_then(|it| it.judge(|spec| check(store, mesh, &it.meta, spec)).0);
    identity.map(|spec| account(&name, spec)).unwrap_or(name)
}

pub fn check(store: &Store, mesh: &Mesh, meta: &Meta, spec: &MeshIdentitySpec) -> Result<(), Fault> {
    if spec.lifetime.get() > mesh.max_lifetime {
        let message = format!("is above the operator's maximum of {}; shorten it", format_duration(mesh.max_lifetime));
        return Err(Fault::invalid("spec.lifetime", message));
    }
    let own = account(&meta.key, spec);
    let mut others = in_namespace(&store.identities, &meta.key.namespace).filter(|(_, it)| it.meta.age() < meta.age());
    let older =
        others.find(|(key, it)| it.valid().or(it.accepted.as_deref()).is_some_and(|spec| account(key, spec) == own));
    older.map_or(Ok(()), |(key, _)| {
        let message = format!("the older MeshIdentity {} is for the same ServiceAccount; edit or delete one", key.name);
        Err(Fault::conflict("spec.serviceAccountName", message))
    })
}

/// `None` where the defaults apply.
pub fn terms(store: &Store, mesh: &Mesh, wanted: &Key) -> Option<Terms> {
    let (_, spec) = in_namespace(&store.identities, &wanted.namespace)
        .filter(|(key, object)| object.candidates().any(|spec| account(key, spec) == *wanted))
        .filter_map(|(_, object)| Some((&object.meta, object.judge(|spec| check(store, mesh, &object.meta, spec)).0?)))
        .filter(|(meta, spec)| account(&meta.key, spec) == *wanted && spec.lifetime.get() <= mesh.max_lifetime)
        .min_by_key(|(meta, _)| meta.age())?;
    let terms = Terms::lasting(spec.lifetime.get());
    Some(Terms { renew_before: spec.renew_before.map_or(terms.renew_before, |before| before.get()), ..terms })
}
