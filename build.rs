//! Embeds every file of `configs/`, so that an installed binary needs no checkout.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn collect(folder: &Path, prefix: &str, found: &mut Vec<(String, PathBuf)>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let name = format!("{prefix}{}", path.file_stem().unwrap_or_default().to_string_lossy());
        if path.is_dir() {
            collect(&path, &format!("{name}/"), found)?;
        } else if path.extension().is_some_and(|extension| extension == "toml") {
            found.push((name, path));
        }
    }
    Ok(())
}

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=configs");
    let mut found = Vec::new();
    collect(Path::new("configs"), "", &mut found)?;
    found.sort();
    let mut source = String::from("&[");
    for (name, path) in found {
        source += &format!("({name:?}, {:?}),", fs::read_to_string(path)?);
    }
    let folder = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    fs::write(folder.join("configs.rs"), source + "]")
}
