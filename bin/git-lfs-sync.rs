fn main() -> std::process::ExitCode {
    git_lfs_host::sync()
}
