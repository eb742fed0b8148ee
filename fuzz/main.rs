//! libFuzzer's way into `src/fuzz.rs`. `FUZZ_TARGET` names the parser, and `FUZZ_CORPUS` a folder for its examples.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
static CHECK: std::sync::LazyLock<fn(&[u8])> = std::sync::LazyLock::new(|| {
    let [name, corpus] = ["FUZZ_TARGET", "FUZZ_CORPUS"].map(|key| std::env::var(key).expect("contrib/soak sets it"));
    let target = git_lfs_host::fuzz::TARGETS.into_iter().find(|target| target.name == name).expect("a known target");
    for (number, example) in target.examples.iter().enumerate() {
        std::fs::write(format!("{corpus}/example-{number}"), example).expect("the corpus is a folder");
    }
    target.check
});

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(init: std::sync::LazyLock::force(&CHECK), |input: &[u8]| CHECK(input));

#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("this needs the build that contrib/soak makes")
}
