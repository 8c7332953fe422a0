//! Reads manifests from files, folders and standard input.

use std::fmt;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

const MAX_FILE_BYTES: u64 = 16 << 20;
/// Also ends a loop of symbolic links.
const MAX_DEPTH: usize = 16;

/// The text of each file, or why it cannot be read.
pub type Texts = Vec<(PathBuf, Result<String, String>)>;

/// A message for the user, with the place that it is about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Diagnostic {
    pub file: PathBuf,
    pub line: Option<u64>,
    pub message: String,
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(formatter, "{}{line}: {}", self.file.display(), self.message)
    }
}

pub struct Inputs {
    paths: Vec<PathBuf>,
    /// Standard input can be read only once.
    stdin: Option<Result<String, String>>,
}

impl Inputs {
    pub fn new(paths: Vec<PathBuf>) -> Self {
        let stdin = paths.iter().any(|path| path == "-").then(|| text(io::stdin()));
        Self { paths, stdin }
    }

    pub fn read(&self) -> Texts {
        let mut texts = Texts::new();
        for path in &self.paths {
            match &self.stdin {
                Some(text) if path == "-" => texts.push(("<stdin>".into(), text.clone())),
                _ => visit(path, 0, &mut texts),
            }
        }
        texts
    }
}

fn visit(path: &Path, depth: usize, texts: &mut Texts) {
    let is_manifest =
        path.extension().is_some_and(|ending| ["yaml", "yml", "json"].iter().any(|known| ending == *known));
    if path.is_dir() && depth < MAX_DEPTH {
        match fs::read_dir(path).and_then(|entries| entries.collect::<io::Result<Vec<_>>>()) {
            Ok(mut entries) => {
                entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
                entries.sort_by_key(fs::DirEntry::file_name);
                entries.iter().for_each(|entry| visit(&entry.path(), depth + 1, texts));
            }
            Err(error) => texts.push((path.into(), Err(error.to_string()))),
        }
    } else if (depth == 0 || is_manifest) && texts.iter().all(|(seen, _)| seen != path) {
        texts.push((path.into(), fs::File::open(path).map_err(|error| error.to_string()).and_then(text)));
    }
}

fn text(reader: impl Read) -> Result<String, String> {
    let mut bytes = Vec::new();
    reader.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("is larger than {} MiB; split it", MAX_FILE_BYTES >> 20));
    }
    String::from_utf8(bytes).map_err(|_| "is not UTF-8; save it in that encoding".into())
}
