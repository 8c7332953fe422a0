use std::path::PathBuf;

use anyhow::{Context, Result};

use super::common::print;

#[derive(clap::Args)]
pub struct Arguments {
    /// Write one file for each kind into this folder
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    /// Print a reference of their fields, in Markdown
    #[arg(long, conflicts_with = "out")]
    reference: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    if arguments.reference {
        return print(&crate::api::reference::markdown());
    }
    for crd in crate::api::crds() {
        let yaml = format!("---\n{}", serde_saphyr::to_string(&crd)?);
        let Some(folder) = &arguments.out else {
            print(&yaml)?;
            continue;
        };
        let file = folder.join(format!("{}.yaml", crd.spec.names.plural));
        let written = std::fs::create_dir_all(folder).and_then(|()| std::fs::write(&file, yaml));
        written.with_context(|| format!("writing {}", file.display()))?;
    }
    Ok(())
}
