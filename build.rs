//! Decides whether the server is built, and gives `git-lfs-transfer` link settings that make it start quickly.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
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
