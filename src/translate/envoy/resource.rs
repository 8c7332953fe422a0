//! Encoded resources, and the bundles in which proxies get them.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, LazyLock, Weak};

use bytes::Bytes;
use envoy_types::pb::envoy::service::discovery::v3 as discovery;
use envoy_types::pb::google::protobuf::Any;
use prost::Message;

use super::Dialect;
use super::packing::{Packing, Templates};
use crate::model::{Audience, Scope};
use crate::util::digest;

/// The type of an xDS resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// Settings in JSON for the agent, which shares Envoy's xDS stream.
    Agent,
    Cluster,
    Endpoints,
    Listener,
    Routes,
    /// The configuration of one filter, which Envoy fetches apart from its listener (ECDS).
    Extension,
    /// A certificate that a gateway shows to its clients. The keys for mutual TLS inside the mesh
    /// never leave their pod.
    Secret,
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Agent,
        Self::Cluster,
        Self::Endpoints,
        Self::Listener,
        Self::Routes,
        Self::Extension,
        Self::Secret,
    ];

    pub fn type_url(self) -> &'static str {
        match self {
            Self::Agent => "bowline.dev/agent.v1",
            Self::Cluster => "type.googleapis.com/envoy.config.cluster.v3.Cluster",
            Self::Endpoints => "type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment",
            Self::Listener => "type.googleapis.com/envoy.config.listener.v3.Listener",
            Self::Routes => "type.googleapis.com/envoy.config.route.v3.RouteConfiguration",
            Self::Extension => "type.googleapis.com/envoy.config.core.v3.TypedExtensionConfig",
            Self::Secret => "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret",
        }
    }

    /// The kind of resource that refers to this kind, and so makes a proxy ask for it by name. A
    /// kind that has no parent is sent without being asked for by name.
    pub fn parent(self) -> Option<Self> {
        match self {
            Self::Endpoints => Some(Self::Cluster),
            Self::Routes | Self::Extension | Self::Secret => Some(Self::Listener),
            Self::Agent | Self::Cluster | Self::Listener => None,
        }
    }
}

/// The order in which changes are pushed. A stage is sent only once the proxy has answered for the
/// earlier ones, so whatever a resource refers to arrives before it and is removed after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Clusters and their endpoints.
    Upstream,
    /// Listeners, and the route tables that name clusters.
    Service,
    /// The route tables that lead to other listeners, as those of gateways do, and those
    /// with which a sidecar refuses calls to services that do not allow it.
    Entry,
    /// The route table that makes the proxy ready.
    Ready,
    DropListeners,
    DropClusters,
}

/// One xDS resource, encoded and ready to send.
#[derive(Debug)]
pub struct Resource {
    pub kind: Kind,
    pub name: Arc<str>,
    pub stage: Stage,
    /// A digest of the content, so that all replicas of the operator agree on it, even after a
    /// restart. This works only while no protobuf map has more than one entry, because the entries
    /// of a map are encoded in no fixed order.
    pub version: u64,
    /// An encoded `envoy.service.discovery.v3.Resource`, until [`Bundle::pack`] compresses it.
    /// [`Self::encoded`] works either way.
    pub wire: Bytes,
    packing: Option<Packing>,
}

impl PartialEq for Resource {
    fn eq(&self, other: &Self) -> bool {
        self.version == other.version
            && self.stage == other.stage
            && self.encoded() == other.encoded()
    }
}

impl Resource {
    pub fn new(kind: Kind, stage: Stage, name: &str, value: Vec<u8>) -> Self {
        let version = digest(&value);
        let resource = Some(Any {
            type_url: kind.type_url().into(),
            value,
        });
        let wire = discovery::Resource {
            name: name.into(),
            version: format!("{version:x}"),
            resource,
            ..Default::default()
        };
        Self {
            kind,
            name: name.into(),
            stage,
            version,
            wire: wire.encode_to_vec().into(),
            packing: None,
        }
    }

    /// The resource as an `envoy.service.discovery.v3.Resource`, with its name and type.
    pub fn encoded(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.encoded_len());
        self.append_to(&mut bytes);
        bytes
    }

    pub fn encoded_len(&self) -> usize {
        match &self.packing {
            Some(packing) => packing.length,
            None => self.wire.len(),
        }
    }

    /// Appends what [`Self::encoded`] returns.
    pub fn append_to(&self, output: &mut Vec<u8>) {
        match &self.packing {
            Some(packing) => packing.unpack_onto(&self.wire, output),
            None => output.extend_from_slice(&self.wire),
        }
    }

    fn pack(&mut self, templates: &mut Templates) {
        if self.packing.is_none()
            && let Some((packed, packing)) = templates.pack(self.kind, &self.wire)
        {
            self.wire = packed;
            self.packing = Some(packing);
        }
    }
}

pub type BundleId = Arc<str>;

/// Resources that all go to the same proxies. No resource is in two bundles at once.
#[derive(Debug, PartialEq)]
pub struct Bundle {
    pub id: BundleId,
    /// The proxies that get this bundle.
    pub audiences: Vec<Audience>,
    /// The rollouts that are not complete until the proxies have accepted this bundle.
    pub scopes: Vec<Scope>,
    /// Another bundle that holds the clusters which this bundle's route tables name.
    pub clusters_in: Option<BundleId>,
    /// Sorted by kind and then by name.
    resources: Vec<Arc<Resource>>,
    /// What proxies of the first release get instead. `None` if they get this bundle as it is.
    first_dialect: Option<FirstDialect>,
    /// What some of the audiences' proxies get instead, by where they run or who they are.
    /// The first match wins.
    variants: Vec<Variant>,
}

#[derive(Debug, PartialEq)]
struct Variant {
    audience: Audience,
    bundle: Arc<Bundle>,
    /// Whether proxies of the first release get it too.
    is_for_every_dialect: bool,
}

type Encoder = Box<dyn FnOnce() -> Vec<Arc<Bundle>> + Send>;

/// The bundles of one part of the model, in [`Dialect::First`]. They are encoded only when a proxy
/// of the first release asks for one of them.
#[derive(Clone)]
struct FirstDialect(Arc<LazyLock<Vec<Arc<Bundle>>, Encoder>>);

/// These bundles hold no information that the current ones lack, so comparing the current ones is
/// enough.
impl PartialEq for FirstDialect {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for FirstDialect {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("FirstDialect")
    }
}

impl Bundle {
    pub fn new(
        id: String,
        audiences: Vec<Audience>,
        scopes: Vec<Scope>,
        mut resources: Vec<Resource>,
    ) -> Self {
        resources.sort_by(|left, right| (left.kind, &left.name).cmp(&(right.kind, &right.name)));
        Self {
            id: id.into(),
            audiences,
            scopes,
            clusters_in: None,
            resources: resources.into_iter().map(Arc::new).collect(),
            first_dialect: None,
            variants: Vec::new(),
        }
    }

    /// Says how to encode `bundles` for proxies of the first release. `encode` returns the same
    /// bundles in [`Dialect::First`], and leaves out those that such proxies must not get.
    pub fn add_first_dialect(
        bundles: &mut [Self],
        encode: impl FnOnce() -> Vec<Self> + Send + 'static,
    ) {
        let encoder: Encoder = Box::new(|| encode().into_iter().map(Arc::new).collect());
        let shared = FirstDialect(Arc::new(LazyLock::new(encoder)));
        for bundle in bundles {
            bundle.first_dialect = Some(shared.clone());

            for variant in &mut bundle.variants {
                if !variant.is_for_every_dialect
                    && let Some(variant) = Arc::get_mut(&mut variant.bundle)
                {
                    variant.first_dialect = Some(shared.clone());
                }
            }
        }
    }

    /// Returns what a proxy with this dialect gets for the bundle, if it gets anything.
    pub fn in_dialect(self: Arc<Self>, dialect: Dialect) -> Option<Arc<Self>> {
        match (&self.first_dialect, dialect) {
            (Some(FirstDialect(bundles)), Dialect::First) => {
                bundles.iter().find(|other| other.id == self.id).cloned()
            }
            _ => Some(self),
        }
    }

    /// Gives those proxies that also belong to `audience` other resources. The resources must be the
    /// same in every dialect.
    pub(super) fn add_variant(&mut self, audience: Audience, resources: Vec<Resource>) {
        self.push_variant(audience, resources, true);
    }

    /// Like [`Self::add_variant`], for resources that proxies of the first release must not get.
    pub(super) fn add_current_variant(&mut self, audience: Audience, resources: Vec<Resource>) {
        self.push_variant(audience, resources, false);
    }

    fn push_variant(
        &mut self,
        audience: Audience,
        resources: Vec<Resource>,
        is_for_every_dialect: bool,
    ) {
        let id = self.id.to_string();
        let bundle = Self::new(id, self.audiences.clone(), self.scopes.clone(), resources);
        self.variants.push(Variant {
            audience,
            bundle: Arc::new(bundle),
            is_for_every_dialect,
        });
    }

    /// What a proxy with these audiences gets in place of this bundle, if anything.
    pub(crate) fn variant_for(&self, audiences: &[Audience]) -> Option<&Arc<Self>> {
        let mut variants = self.variants.iter();
        let variant = variants.find(|variant| audiences.contains(&variant.audience))?;
        Some(&variant.bundle)
    }

    pub fn with_clusters_in(self, other: String) -> Self {
        Self {
            clusters_in: Some(other.into()),
            ..self
        }
    }

    /// Replaces each resource with the pool's copy, or adds it to the pool if there is none.
    pub fn share(&mut self, pool: &mut Pool) {
        for resource in &mut self.resources {
            pool.share(resource);
        }
    }

    /// Makes the bundle take less memory, for as long as it is kept.
    pub fn pack(&mut self, pool: &mut Pool) {
        self.audiences.shrink_to_fit();
        self.scopes.shrink_to_fit();
        self.resources.shrink_to_fit();
        self.variants.shrink_to_fit();

        for resource in self.resources.iter_mut().filter_map(Arc::get_mut) {
            resource.pack(&mut pool.templates);
        }
        for variant in &mut self.variants {
            if let Some(bundle) = Arc::get_mut(&mut variant.bundle) {
                bundle.pack(pool);
            }
        }
    }

    pub fn resources(&self) -> &[Arc<Resource>] {
        &self.resources
    }

    pub fn find(&self, kind: Kind, name: &str) -> Option<&Arc<Resource>> {
        let wanted = (kind, name);
        let position = self
            .resources
            .binary_search_by(|resource| (resource.kind, &*resource.name).cmp(&wanted))
            .ok()?;
        self.resources.get(position)
    }
}

/// Keeps one copy of equal resources. This saves memory, because the pods of a service get nearly
/// the same resources.
#[derive(Default)]
pub struct Pool {
    by_version: HashMap<u64, Weak<Resource>>,
    size_after_last_sweep: usize,
    templates: Templates,
}

impl Pool {
    fn share(&mut self, resource: &mut Arc<Resource>) {
        let entry = self.by_version.entry(resource.version).or_default();
        match entry.upgrade() {
            // The version covers only the content, so the resources are compared in full.
            Some(pooled) if pooled == *resource => *resource = pooled,
            _ => {
                // A resource cannot be changed once the pool refers to it.
                if let Some(resource) = Arc::get_mut(resource) {
                    resource.pack(&mut self.templates);
                }
                *entry = Arc::downgrade(resource);
            }
        }

        // Sweeping only when the map has doubled keeps the average cost of a call constant.
        if self.by_version.len() > 2 * self.size_after_last_sweep {
            self.sweep();
        }
    }

    /// Forgets the resources that are no longer in use.
    fn sweep(&mut self) {
        self.by_version
            .retain(|_, resource| resource.strong_count() > 0);
        self.size_after_last_sweep = self.by_version.len();
    }
}
