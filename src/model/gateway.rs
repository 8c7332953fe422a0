use std::collections::BTreeMap;

use super::Key;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Gateway {
    pub ports: BTreeMap<u16, Vec<Host>>,
    /// How many proxies in front of it are believed about the client's address.
    pub trusted_hops: u8,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    /// A host name, `*.suffix` or `*`.
    pub name: String,
    /// The first that matches wins.
    pub routes: Vec<Route>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub path: PathMatch,
    /// Takes the place of the matched prefix. It has no trailing slash.
    pub replace_prefix: Option<String>,
    pub backends: Vec<Backend>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum PathMatch {
    Exact(String),
    /// Whole segments, with no trailing slash; empty for all.
    Prefix(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Backend {
    /// A service and its port. Without one, this share of the requests fails.
    pub target: Option<(Key, u16)>,
    pub weight: u32,
}
