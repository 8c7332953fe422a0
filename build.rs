//! Builds `filter/` as a shared library, which the binary embeds. This script runs Cargo itself,
//! because stable Cargo has no artifact dependencies.

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=filter");
    println!("cargo::rerun-if-changed=Cargo.lock");

    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    let target = env::var("TARGET")?;

    // OUT_DIR is <target>/<profile>/build/<package>/out. All profiles share one optimised build of
    // the filter, in <target>/filter.
    let outer_target_dir = out_dir.ancestors().nth(4).unwrap_or(&out_dir);
    let filter_dir = outer_target_dir.join("filter");

    let status = Command::new(env::var("CARGO")?)
        .args([
            "rustc",
            "--locked",
            "--release",
            "--package=bowline-filter",
            "--features=module",
            "--crate-type=cdylib",
        ])
        .args(["--target", &target, "--target-dir"])
        .arg(&filter_dir)
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        // The filter runs for each request, so its speed matters more than its size.
        .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "3")
        // If the user has configured a build directory, the outer Cargo holds its lock, so this
        // build needs its own.
        .env("CARGO_BUILD_BUILD_DIR", &filter_dir)
        .status()?;
    if !status.success() {
        return Err("building the native filter failed".into());
    }

    let library = filter_dir.join(target).join("release/libbowline_filter.so");
    std::fs::copy(library, out_dir.join("libbowline.so"))?;
    Ok(())
}
