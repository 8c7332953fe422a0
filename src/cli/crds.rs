use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};

#[derive(clap::Args)]
pub struct Arguments {
    /// Write one file for each kind into this folder
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    for crd in crate::api::crds() {
        let yaml = format!("---\n{}", serde_saphyr::to_string(&crd)?);
        if let Some(folder) = &arguments.out {
            let file = folder.join(format!("{}.yaml", crd.spec.names.plural));
            let written = std::fs::create_dir_all(folder).and_then(|()| std::fs::write(&file, yaml));
            written.with_context(|| format!("writing {}", file.display()))?;
        } else {
            match std::io::stdout().write_all(yaml.as_bytes()) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
                result => result?,
            }
        }
    }
    Ok(())
}
