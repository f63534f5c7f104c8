//! A child process with its descendants, and what `/proc` says that they use.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// Stopped when dropped.
pub struct ProcessTree {
    root: Child,
}

/// The nanoseconds that each thread has run for, in user and kernel mode together.
pub struct CpuReading(HashMap<PathBuf, u64>);

impl ProcessTree {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let root = command
            .spawn()
            .with_context(|| format!("could not start {command:?}"))?;
        Ok(Self { root })
    }

    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.root.try_wait()?)
    }

    /// Reads `schedstat`, since `stat` counts in steps of 10 ms.
    pub fn cpu(&self) -> Result<CpuReading> {
        let mut threads = HashMap::new();
        for pid in self.pids()? {
            for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
                let path = thread?.path().join("schedstat");
                let stats = fs::read_to_string(&path)
                    .with_context(|| format!("could not read {}", path.display()))?;
                threads.insert(path, leading_number(&stats)?);
            }
        }
        Ok(CpuReading(threads))
    }

    pub fn cpu_seconds_since(&self, earlier: &CpuReading) -> Result<f64> {
        let threads = self.cpu()?.0.into_iter();
        let nanoseconds = threads.map(|(thread, now)| now - earlier.0.get(&thread).unwrap_or(&0));
        Ok(Duration::from_nanos(nanoseconds.sum()).as_secs_f64())
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        let mut kib = 0;
        for pid in self.pids()? {
            let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
            kib += leading_number(field(&status, "VmRSS").context("the proxy has exited")?)?;
        }
        Ok(kib as f64 * 1024.0)
    }

    fn pids(&self) -> Result<Vec<u32>> {
        let everyone: Vec<(u32, u32)> = fs::read_dir("/proc")?
            .filter_map(|entry| {
                let pid = entry.ok()?.file_name().to_str()?.parse().ok()?;
                let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
                Some((pid, field(&status, "PPid")?.parse().ok()?))
            })
            .collect();
        let (mut pids, mut unvisited) = (Vec::new(), vec![self.root.id()]);
        while let Some(pid) = unvisited.pop() {
            pids.push(pid);
            let children = everyone.iter().filter(|&&(_, parent)| parent == pid);
            unvisited.extend(children.map(|&(child, _)| child));
        }
        Ok(pids)
    }

    fn is_running(&mut self) -> bool {
        matches!(self.root.try_wait(), Ok(None))
    }
}

impl Drop for ProcessTree {
    fn drop(&mut self) {
        if !self.is_running() {
            return;
        }
        // SIGTERM first, which std can't send: SIGKILL would leave nginx's worker behind.
        let terminate = format!("kill {}", self.root.id());
        let _ = Command::new("sh").args(["-c", &terminate]).status();
        let deadline = Instant::now() + Duration::from_secs(2);
        while self.is_running() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = self.root.kill();
        let _ = self.root.wait();
    }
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
