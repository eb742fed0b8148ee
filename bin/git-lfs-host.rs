/// musl's allocator has one lock for all threads, which makes `serve` several times as slow. The other programs have little
/// to gain, and are started for each connection.
#[cfg(target_env = "musl")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    git_lfs_host::host()
}
