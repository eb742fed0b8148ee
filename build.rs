//! Decides whether the server is built, finds the commit for `--version`, and gives `git-lfs-transfer` link settings that
//! make it start quickly.

#![allow(clippy::disallowed_methods, reason = "only the programs trace their children")]

use std::path::Path;
use std::process::Command;
use std::{env, fs};

/// What the programs are made of.
const SOURCES: [&str; 5] = ["Cargo.toml", "Cargo.lock", "build.rs", "src", "bin"];

const COMMIT_DIGITS: usize = 12;

fn main() {
    SOURCES.iter().for_each(|path| println!("cargo::rerun-if-changed={path}"));
    let commit = commit_of_package().or_else(commit_of_checkout).unwrap_or("unknown commit".to_owned());
    println!("cargo::rustc-env=LFS_HOST_VERSION={} ({commit})", env!("CARGO_PKG_VERSION"));

    // The client can be built alone: on a system that is not Unix, or with RUSTFLAGS="--cfg client_only".
    if env::var_os("CARGO_CFG_UNIX").is_some() && env::var_os("CARGO_CFG_CLIENT_ONLY").is_none() {
        println!("cargo::rustc-cfg=server");
    }

    // git-lfs starts git-lfs-transfer up to eight times for each push.
    let target = env::var("TARGET").unwrap_or_default();
    let is_static = env::var("CARGO_CFG_TARGET_FEATURE").is_ok_and(|features| features.contains("crt-static"));
    if target.ends_with("-linux-gnu") && !is_static {
        // At a fixed address, the loader need not patch the tables of the S3 client, which most runs never use.
        println!("cargo::rustc-link-arg-bin=git-lfs-transfer=-no-pie");
        // With the unwinder inside, there is one shared library less to load.
        println!("cargo::rustc-link-arg-bin=git-lfs-transfer=-Wl,--whole-archive,-lgcc_eh,--no-whole-archive");
    }
}

/// `cargo package` writes it into this file.
fn commit_of_package() -> Option<String> {
    let info = fs::read_to_string(".cargo_vcs_info.json").ok()?;
    let id = info.split_once(r#""sha1": ""#)?.1.get(..COMMIT_DIGITS)?;
    Some(describe(id, info.contains(r#""dirty": true"#)))
}

fn commit_of_checkout() -> Option<String> {
    // Without this, git would answer for any repository that the sources were unpacked in.
    if !Path::new(".git").exists() {
        return None;
    }
    // The reflog changes with each commit and checkout. cargo would run this for every build if a file were missing.
    for name in ["HEAD", "logs/HEAD", "refs/heads", "reftable"] {
        let path = git(&["rev-parse", "--git-path", name])?;
        if Path::new(&path).exists() {
            println!("cargo::rerun-if-changed={path}");
        }
    }
    let changes = git(&[&["status", "--porcelain", "--"], &SOURCES[..]].concat())?;
    Some(describe(git(&["rev-parse", "HEAD"])?.get(..COMMIT_DIGITS)?, !changes.is_empty()))
}

fn describe(commit: &str, has_changes: bool) -> String {
    format!("{commit}{}", if has_changes { "-dirty" } else { "" })
}

/// The README has root install from a checkout that may be another account's. Whoever builds it trusts it already.
fn git(args: &[&str]) -> Option<String> {
    let output =
        Command::new("git").args(["--no-optional-locks", "-c", "safe.directory=*"]).args(args).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim_end().to_owned())
}
