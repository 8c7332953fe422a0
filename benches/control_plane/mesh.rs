//! The objects of the benchmark's mesh.

use bowline::translate::store::Kind;
use serde_json::{Value, json};

pub const VERSIONS: [&str; 2] = ["v1", "v2"];

/// The size of a mesh. Each service has one pod for each version.
#[derive(Clone, Copy)]
pub struct Shape {
    pub services: usize,
    pub in_a_namespace: usize,
}

impl Shape {
    pub const fn of(services: usize) -> Self {
        Self {
            services,
            in_a_namespace: 20,
        }
    }

    pub fn proxies(self) -> usize {
        self.services * VERSIONS.len()
    }

    /// How many proxies may call one service.
    pub fn callers(self) -> usize {
        self.in_a_namespace * VERSIONS.len()
    }

    /// `number` wraps around.
    pub fn service(self, number: usize) -> Service {
        Service {
            number: number % self.services,
            in_a_namespace: self.in_a_namespace,
        }
    }

    pub fn all(self) -> impl Iterator<Item = Service> {
        (0..self.services).map(move |number| self.service(number))
    }

    /// Some services from all over the mesh.
    pub fn sample(self, count: usize) -> impl Iterator<Item = Service> {
        const PRIME: usize = 7919;
        (0..count).map(move |number| self.service(number * PRIME))
    }
}

#[derive(Clone, Copy)]
pub struct Service {
    /// The service's number in the whole mesh.
    pub number: usize,
    in_a_namespace: usize,
}

impl Service {
    pub fn namespace(self) -> String {
        format!("team-{}", self.number / self.in_a_namespace)
    }

    pub fn name(self) -> String {
        format!("service-{}", self.number % self.in_a_namespace)
    }

    /// The name of the route table that callers have for this service.
    pub fn table(self) -> String {
        format!("out/{}/{}/80", self.namespace(), self.name())
    }

    /// An object in this service's namespace. Its name is the service's, followed by `suffix`.
    pub fn object(self, kind: Kind, suffix: &str, spec: Value) -> (Kind, Value) {
        let object = json!({
            "apiVersion": kind.resource().api_version,
            "kind": kind.name(),
            "metadata": {"name": self.name() + suffix, "namespace": self.namespace()},
            "spec": spec,
        });
        (kind, object)
    }

    pub fn policy(self, timeout_ms: usize) -> (Kind, Value) {
        let spec = json!({
            "service": self.name(),
            "timeout": format!("{timeout_ms}ms"),
            "breaker": {},
            "retry": {},
        });
        self.object(Kind::CircuitPolicy, "", spec)
    }

    /// The MeshService, its CircuitPolicy and its ApiVersions. The MeshService has no `allow`, so
    /// every pod in its namespace may call it.
    pub fn declarations(self) -> Vec<(Kind, Value)> {
        let spec = json!({
            "selector": {"app": self.name()},
            "ports": [{"name": "http", "port": 80, "targetPort": 8080}],
        });
        let mut objects = vec![self.object(Kind::MeshService, "", spec), self.policy(1000)];

        for version in VERSIONS {
            let spec = json!({
                "service": self.name(),
                "version": version,
                "selector": {"version": version},
            });
            objects.push(self.object(Kind::ApiVersion, &format!("-{version}"), spec));
        }
        objects
    }

    /// One ready pod for each version, with its status.
    pub fn pods(self) -> impl Iterator<Item = (Kind, Value)> {
        (0..VERSIONS.len()).map(move |index| self.pod(index))
    }

    /// A pod that the mesh does not start with.
    pub fn extra_pod(self) -> (Kind, Value) {
        self.pod(VERSIONS.len())
    }

    pub fn pod_name(self, index: usize) -> String {
        format!("{}-{index}", self.name())
    }

    fn pod(self, index: usize) -> (Kind, Value) {
        let version = VERSIONS[index % VERSIONS.len()];
        let containers =
            ["app", "bowline-proxy"].map(|name| json!({"name": name, "image": "none"}));
        let spec = json!({"serviceAccountName": self.name(), "containers": containers});
        let (kind, mut pod) = self.object(Kind::Pod, &format!("-{index}"), spec);
        pod["metadata"]["labels"] = json!({"app": self.name(), "version": version});

        let ip = format!(
            "10.{}.{}.{}",
            index + 1,
            self.number / 250,
            self.number % 250 + 1
        );
        pod["status"] = json!({
            "phase": "Running",
            "podIP": ip,
            "podIPs": [{"ip": ip}],
            "conditions": [{"type": "Ready", "status": "True"}],
        });
        (kind, pod)
    }
}
