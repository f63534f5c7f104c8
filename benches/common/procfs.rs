//! Reads a process's CPU time and memory from `/proc`. Both benchmarks include this file.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

/// The nanoseconds that each thread has run for, in user and kernel mode together.
///
/// Reads `schedstat`, because `stat` counts in steps of 10 ms.
pub fn cpu_nanos_by_thread(pid: u32) -> Result<HashMap<PathBuf, u64>> {
    let mut threads = HashMap::new();
    for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
        let thread = thread?.path();
        match fs::read_to_string(thread.join("schedstat")) {
            Ok(stats) => _ = threads.insert(thread, leading_number(&stats)?),
            // The thread exited after it was listed.
            Err(_) if !thread.exists() => {}
            Err(error) => return Err(error).context(format!("no schedstat for {thread:?}")),
        }
    }
    ensure!(!threads.is_empty(), "process {pid} has exited");
    Ok(threads)
}

/// A memory field of `/proc/PID/status`, such as `VmRSS`.
pub fn memory_bytes(pid: u32, name: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib = field(&status, name).with_context(|| format!("process {pid} has exited"))?;
    Ok(leading_number(kib)? as f64 * 1024.0)
}

/// The value of a `name: value` line, as `/proc` writes them.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(key, _)| key.trim() == name)
        .map(|(_, value)| value.trim())
}

fn leading_number(text: &str) -> Result<u64> {
    let word = text.split_whitespace().next().unwrap_or_default();
    word.parse()
        .with_context(|| format!("expected a number, not {text:?}"))
}
