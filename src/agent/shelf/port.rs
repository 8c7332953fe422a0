//! The resources of one port of a service, on their way through the shelf.

use bytes::Bytes;
use envoy_types::pb::envoy::service::discovery::v3::Resource;
use envoy_types::pb::google::protobuf::Any;

use crate::translate::envoy::{Kind, Packing, Templates};

/// An item leaves its port once Envoy has accepted it.
#[derive(Default)]
pub struct Port {
    pub items: Vec<Item>,
    pub is_loading: bool,
}

pub struct Item {
    pub kind: Kind,
    pub name: Box<str>,
    /// `None` while the operator has yet to send it.
    pub content: Option<Content>,
    /// Whether Envoy has subscribed to it. Only endpoints and route tables need that.
    pub is_requested: bool,
    /// The nonce of the response in which it was sent to Envoy.
    pub sent_as: Option<u64>,
}

pub struct Content {
    pub version: Box<str>,
    bytes: Bytes,
    packing: Option<Packing>,
}

impl Content {
    pub fn new(kind: Kind, resource: &Resource, templates: &mut Templates) -> Self {
        let payload = payload(resource);
        let (bytes, packing) = match templates.pack(kind, payload) {
            Some((packed, packing)) => (packed, Some(packing)),
            None => (Bytes::copy_from_slice(payload), None),
        };
        Self {
            version: resource.version.as_str().into(),
            bytes,
            packing,
        }
    }

    fn unpack(&self) -> Vec<u8> {
        let Some(packing) = &self.packing else {
            return self.bytes.to_vec();
        };
        let mut payload = Vec::new();
        packing.unpack_onto(&self.bytes, &mut payload);
        payload
    }
}

pub fn payload(resource: &Resource) -> &[u8] {
    resource.resource.as_ref().map_or(&[], |any| &any.value)
}

impl Port {
    pub fn find(&mut self, kind: Kind, name: &str) -> Option<&mut Item> {
        let mut items = self.items.iter_mut();
        items.find(|item| item.kind == kind && *item.name == *name)
    }

    pub fn has(&self, kind: Kind) -> bool {
        self.items.iter().any(|item| item.kind == kind)
    }

    /// Adds an item if it is missing, and returns whether it was. New content replaces the old.
    pub fn put(&mut self, kind: Kind, name: &str, content: Option<Content>) -> bool {
        if let Some(item) = self.find(kind, name) {
            if content.is_some() {
                item.content = content;
                item.sent_as = None;
            }
            return false;
        }

        self.items.push(Item {
            kind,
            name: name.into(),
            content,
            is_requested: false,
            sent_as: None,
        });
        true
    }

    pub fn remove(&mut self, kind: Kind, name: &str) -> Option<Item> {
        let mut items = self.items.iter();
        let position = items.position(|item| item.kind == kind && *item.name == *name)?;
        Some(self.items.remove(position))
    }

    /// The resources of one kind that Envoy can take now. They count as sent with `nonce`.
    pub fn take_sendable(&mut self, kind: Kind, nonce: u64) -> Vec<Resource> {
        // A listener takes traffic at once, so its clusters have to be there.
        let awaits_clusters = self.has(Kind::Cluster) || self.has(Kind::Endpoints);
        if kind == Kind::Listener && awaits_clusters {
            return Vec::new();
        }

        let mut resources = Vec::new();
        for item in &mut self.items {
            let is_wanted = kind.parent().is_none() || item.is_requested;
            if item.kind != kind || item.sent_as.is_some() || !is_wanted {
                continue;
            }
            let Some(content) = &item.content else {
                continue;
            };

            item.sent_as = Some(nonce);
            resources.push(Resource {
                name: item.name.to_string(),
                version: content.version.to_string(),
                resource: Some(Any {
                    type_url: kind.type_url().into(),
                    value: content.unpack(),
                }),
                ..Default::default()
            });
        }
        resources
    }
}
