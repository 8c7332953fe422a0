//! Tests of the packaged chart on a real cluster, driven with `helm` and `kubectl`. The cluster in
//! `KUBECONFIG` must be a throwaway one that has the images `bowline:dev` and `bowline-test:dev`.
#![allow(clippy::unwrap_used, clippy::panic)]

mod adoption;
mod availability;
mod capture;
mod certificates;
mod edge;
mod gateways;
mod helm;
mod limits;
mod memory;
mod mesh;
mod node_agent;
mod nodes;
mod on_demand;
mod platforms;
mod pods;
mod programs;
mod refusals;
mod replicas;
mod routes;
mod services;
mod shop;
mod streams;
