//! From times to the rows of a Markdown table.

pub const HEAD: &str = "| work | ours | baseline | ratio | range | goal | met |\n|---|---|---|---|---|---|---|";

pub enum Goal {
    /// At least so many times the baseline's speed.
    Speed(f64),
    /// At most so many times its time.
    Time(f64),
    None,
}

/// The ratio is taken within each round, because a shared machine changes its speed from one minute to the next.
pub fn row(work: &str, ours: &[f64], baseline: &str, theirs: &[f64], goal: Goal) {
    let of_speed = matches!(goal, Goal::Speed(_));
    let ratios = ours.iter().zip(theirs).map(|(ours, theirs)| if of_speed { theirs / ours } else { ours / theirs });
    let [low, ratio, high] = median(ratios.collect());
    let verdict = match goal {
        Goal::Speed(least) => format!("≥ {least} | {}", met(ratio >= least)),
        Goal::Time(most) => format!("≤ {most} | {}", met(ratio <= most)),
        Goal::None => "|".into(),
    };
    let (ours, theirs, of) = (show(ours), show(theirs), if of_speed { "speed" } else { "time" });
    let digits = if (ratio - 1.0).abs() < 0.02 { 3 } else { 2 };
    let ratio = format!("{ratio:.digits$}× the {of} | {low:.digits$}–{high:.digits$}");
    println!("| {work} | {ours} | {baseline}: {theirs} | {ratio} | {verdict} |");
}

/// `most` is the highest ratio that meets the goal.
pub fn bytes_row(work: &str, ours: usize, baseline: &str, theirs: usize, most: f64) {
    let ratio = ours as f64 / theirs as f64;
    let (ours, theirs, verdict) = (mib(ours), mib(theirs), met(ratio <= most));
    println!("| {work} | {ours} | {baseline}: {theirs} | {ratio:.3}× the bytes | | ≤ {most} | {verdict} |");
}

pub fn resent_row(work: &str, bytes: usize, most_mib: usize) {
    println!("| {work} | {} | | | | ≤ {most_mib} MiB | {} |", mib(bytes), met(bytes <= most_mib << 20));
}

fn mib(bytes: usize) -> String {
    format!("{:.2} MiB", bytes as f64 / f64::from(1 << 20))
}

pub fn memory_row(work: &str, peak: f64, limit: f64) {
    println!("| {work} | {peak:.1} MiB | | | | < {limit} MiB | {} |", met(peak < limit));
}

/// The median, between the two samples that enclose the true one 95 times in 100. With fewer than 7 samples, those
/// are the extremes, which enclose it less often.
fn median(mut samples: Vec<f64>) -> [f64; 3] {
    samples.sort_by(f64::total_cmp);
    let count = samples.len();
    // How many fall below the true median is binomial; this is the normal approximation of its lower bound.
    let outside = ((count as f64 - 1.0) / 2.0 - 0.98 * (count as f64).sqrt()) as usize;
    [outside, count / 2, count - 1 - outside].map(|index| samples[index])
}

fn show(times: &[f64]) -> String {
    let [_, seconds, _] = median(times.to_vec());
    if seconds < 0.1 { format!("{:.2} ms", seconds * 1e3) } else { format!("{seconds:.3} s") }
}

fn met(met: bool) -> &'static str {
    if met { "yes" } else { "**no**" }
}
