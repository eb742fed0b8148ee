//! Link settings that make `git-lfs-transfer`, which starts up to eight times for each push, start quickly.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let target = env::var("TARGET").unwrap_or_default();
    let is_static = env::var("CARGO_CFG_TARGET_FEATURE").is_ok_and(|features| features.contains("crt-static"));
    if target.ends_with("-linux-gnu") && !is_static {
        // At a fixed address, the loader need not patch the tables of the S3 client, which most runs never use.
        println!("cargo::rustc-link-arg-bin=git-lfs-transfer=-no-pie");
        // With the unwinder inside, there is one shared library less to load.
        println!("cargo::rustc-link-arg-bin=git-lfs-transfer=-Wl,--whole-archive,-lgcc_eh,--no-whole-archive");
    }
}
