//! Converts Envoy's resources from protobuf to JSON, which needs their protobuf descriptors.
//!
//! The crate `envoy-types` ships the descriptors of Envoy's whole API (Apache-2.0), but does not
//! export them. `envoy.pb` holds the part that Bowline uses, and `make generate` rewrites it.

use anyhow::{Context, Result};
use envoy_types::pb::envoy::service::discovery::v3 as discovery;
use prost::Message;
use prost_reflect::prost_types::Any;
use prost_reflect::{DescriptorPool, DynamicMessage, ReflectMessage, SerializeOptions};
use serde_json::Value;

use crate::translate::envoy::Resource;

pub fn pool() -> Result<DescriptorPool> {
    let encoded: &[u8] = include_bytes!("envoy.pb");
    Ok(DescriptorPool::decode(encoded)?)
}

pub fn to_json(pool: &DescriptorPool, resource: &Resource) -> Result<Value> {
    let wrapper = discovery::Resource::decode(&*resource.encoded())?;
    let any = wrapper.resource.unwrap_or_default();
    let mut message = unpack(pool, &any.type_url, &any.value)?;
    remove_empty_anys(pool, &mut message)?;

    let options = SerializeOptions::new().use_proto_field_name(true);
    message
        .serialize_with_options(serde_json::value::Serializer, &options)
        .with_context(|| format!("converting {} to JSON", resource.name))
}

/// Decodes the content of an `Any`, whose type URL ends in the name of the message.
fn unpack(pool: &DescriptorPool, type_url: &str, bytes: &[u8]) -> Result<DynamicMessage> {
    let name = type_url.rsplit('/').next().unwrap_or_default();
    let descriptor = pool
        .get_message_by_name(name)
        .with_context(|| format!("there is no descriptor for {name}"))?;
    Ok(DynamicMessage::decode(descriptor, bytes)?)
}

/// Clears each field that holds an `Any` with no type, at any depth. Envoy reads such an `Any` as
/// "turn this filter on", but the JSON serializer refuses it.
fn remove_empty_anys(pool: &DescriptorPool, message: &mut DynamicMessage) -> Result<()> {
    // The content of an `Any` is encoded, so it is decoded, cleaned and encoded again.
    if is_any(message) {
        let mut any: Any = message.transcode_to()?;
        let mut content = unpack(pool, &any.type_url, &any.value)?;
        remove_empty_anys(pool, &mut content)?;
        any.value = content.encode_to_vec();
        message.clear();
        return Ok(message.transcode_from(&any)?);
    }

    let mut empty_fields = Vec::new();
    for (field, value) in message.fields_mut() {
        let members = match value {
            prost_reflect::Value::List(list) => list.iter_mut().collect(),
            prost_reflect::Value::Map(map) => map.values_mut().collect(),
            single => vec![single],
        };
        for member in members {
            let Some(member) = member.as_message_mut() else {
                continue;
            };
            if is_any(member) && !member.has_field_by_name("type_url") {
                empty_fields.push(field.clone());
            } else {
                remove_empty_anys(pool, member)?;
            }
        }
    }
    for field in &empty_fields {
        message.clear_field(field);
    }
    Ok(())
}

fn is_any(message: &DynamicMessage) -> bool {
    message.descriptor().full_name() == "google.protobuf.Any"
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::path::Path;
    use std::process::Command;

    use prost_reflect::prost_types::FileDescriptorSet;

    use super::*;

    const DESCRIPTORS_FILE: &str = "src/tools/inspect/render/envoy.pb";

    /// The protobuf package of each `envoy::extensions::a::b::v3` in the source files of `folder`.
    fn extensions_in(folder: &Path) -> BTreeSet<String> {
        let pattern = regex::Regex::new(r"envoy::extensions(::\w+)+?::v3").unwrap();
        let mut packages = BTreeSet::new();
        for entry in std::fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                packages.extend(extensions_in(&path));
                continue;
            }

            let source = std::fs::read_to_string(&path).unwrap();
            for module in pattern.find_iter(&source) {
                packages.insert(module.as_str().replace("::", "."));
            }
        }
        packages
    }

    /// Reads the descriptors of Envoy's whole API from the source of the crate `envoy-types`.
    fn all_descriptors() -> FileDescriptorSet {
        let platform = format!("{}-unknown-linux-gnu", std::env::consts::ARCH);
        let output = Command::new(env!("CARGO"))
            .args(["metadata", "--locked", "--format-version", "1"])
            .args(["--filter-platform", &platform])
            .output()
            .unwrap();
        let metadata: Value = serde_json::from_slice(&output.stdout).unwrap();

        let packages = metadata["packages"].as_array().unwrap();
        let envoy_types = packages
            .iter()
            .find(|package| package["name"] == "envoy-types")
            .unwrap();
        let manifest = Path::new(envoy_types["manifest_path"].as_str().unwrap());
        let encoded = std::fs::read(manifest.with_file_name("src/generated/types.bin")).unwrap();
        FileDescriptorSet::decode(encoded.as_slice()).unwrap()
    }

    /// The files of `packages` and all that they import, without comments and options.
    fn descriptors_of(packages: &BTreeSet<String>) -> FileDescriptorSet {
        let mut files = all_descriptors().file;

        // A file comes after those that it imports, so one pass from the end finds them all.
        let mut needed = BTreeSet::new();
        for file in files.iter().rev() {
            if packages.contains(file.package()) || needed.contains(file.name()) {
                needed.insert(file.name().to_owned());
                needed.extend(file.dependency.iter().cloned());
            }
        }
        files.retain(|file| needed.contains(file.name()));

        for file in &mut files {
            file.source_code_info = None;
            file.options = None;
        }
        FileDescriptorSet { file: files }
    }

    #[test]
    fn golden_descriptors() {
        let mut packages = extensions_in(Path::new("src/translate/envoy"));
        for name in ["cluster", "endpoint", "listener", "route", "trace"] {
            packages.insert(format!("envoy.config.{name}.v3"));
        }
        let expected = descriptors_of(&packages).encode_to_vec();

        if std::env::var("INSTA_UPDATE").is_ok_and(|mode| mode == "always") {
            std::fs::write(DESCRIPTORS_FILE, &expected).unwrap();
        }
        assert!(
            std::fs::read(DESCRIPTORS_FILE).unwrap() == expected,
            "{DESCRIPTORS_FILE} is out of date; run make generate"
        );
    }
}
