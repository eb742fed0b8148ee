//! Ending all transfers, after Ctrl-C or because the command that wanted them has ended.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

#[cfg(unix)]
use signal_hook::consts::SIGINT;

#[cfg(windows)]
const STATUS_CONTROL_C_EXIT: u32 = 0xC000_013A;

static IS_INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static IS_OVER: AtomicBool = AtomicBool::new(false);

/// From now on, Ctrl-C lets this process wait for its child and clean up.
pub fn catch_interrupt() {
    #[cfg(unix)]
    let _ = signal_hook::flag::register(SIGINT, IS_INTERRUPTED.clone());
    #[cfg(windows)]
    let _ = ctrlc::set_handler(|| IS_INTERRUPTED.store(true, Ordering::Relaxed));
}

pub fn is_interrupted() -> bool {
    IS_INTERRUPTED.load(Ordering::Relaxed)
}

/// After Ctrl-C, ends this process as if it had not been caught, so that a shell stops its script too.
pub fn pass_interrupt_on() {
    if is_interrupted() {
        #[cfg(unix)]
        let _ = signal_hook::low_level::emulate_default_handler(SIGINT);
        #[cfg(windows)]
        std::process::exit(STATUS_CONTROL_C_EXIT.cast_signed());
    }
}

pub fn request() {
    IS_OVER.store(true, Ordering::Relaxed);
}

pub fn is_requested() -> bool {
    IS_OVER.load(Ordering::Relaxed) || is_interrupted()
}
