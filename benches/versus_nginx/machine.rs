//! The cores and programs that the benchmark runs on.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::contender::Binary;
use crate::procfs::field;
use crate::slow_streams::STREAMS;

pub struct Machine {
    proxy_core: u32,
    load_core: u32,
    gateway: PathBuf,
    baseline_gateway: Option<PathBuf>,
}

impl Machine {
    /// Finds the programs, and moves this process off the core that the proxies get.
    pub fn prepare(gateway: &Path, baseline_gateway: Option<&Path>) -> Result<Self> {
        let (load_core, proxy_core) = two_cores()?;
        let machine = Self {
            proxy_core,
            load_core,
            gateway: find_gateway(gateway)?,
            baseline_gateway: baseline_gateway.map(find_gateway).transpose()?,
        };
        run_command(
            Command::new("taskset")
                .args(["--all-tasks", "--cpu-list", "--pid"])
                .args([load_core, std::process::id()].map(|n| n.to_string())),
        )?;

        // A stream takes two sockets here and two in the proxy, which inherits the limit.
        let needed = 2 * STREAMS as u64 + 256;
        let allowed = rlimit::increase_nofile_limit(2 * needed)?;
        ensure!(
            allowed >= needed,
            "{needed} open files are needed, but `ulimit -Hn` allows {allowed}"
        );
        Ok(machine)
    }

    pub fn gateway(&self, binary: Binary) -> &Path {
        match binary {
            Binary::UnderTest => &self.gateway,
            Binary::Baseline => (self.baseline_gateway.as_ref()).expect("`--baseline` is set"),
        }
    }

    /// A `taskset` command that runs its next argument on the proxy's core.
    pub fn on_proxy_core(&self) -> Command {
        self.on_cores(1)
    }

    pub fn on_cores(&self, count: usize) -> Command {
        let cores = [self.proxy_core, self.load_core].map(|core| core.to_string());
        let mut command = Command::new("taskset");
        command.args(["--cpu-list", &cores[..count].join(",")]);
        command
    }

    /// The hardware and programs, for the head of the report.
    pub fn describe(&self) -> Result<String> {
        let cpus = fs::read_to_string("/proc/cpuinfo")?;
        let baseline = match &self.baseline_gateway {
            Some(path) => format!("Baseline: {}", path.display()),
            None => run_command(Command::new(find_nginx()?).arg("-v"))?,
        };
        Ok(format!(
            "{}, Linux {}; proxy on core {}, load and provider on core {}.\n{baseline}; gateway: {}.",
            field(&cpus, "model name").unwrap_or(env::consts::ARCH),
            fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
            self.proxy_core,
            self.load_core,
            self.gateway.display(),
        ))
    }
}

/// The first and last CPU that this process may use. Adjacent CPUs may be threads of one core.
fn two_cores() -> Result<(u32, u32)> {
    let status = fs::read_to_string("/proc/self/status").context("the benchmark needs Linux")?;
    let list = field(&status, "Cpus_allowed_list").context("no Cpus_allowed_list in /proc")?;
    let mut cpus = list.split([',', '-']);
    let (first, last) = cpus
        .next()
        .zip(cpus.next_back())
        .context("the benchmark needs two cores")?;
    Ok((first.parse()?, last.parse()?))
}

fn find_gateway(path: &Path) -> Result<PathBuf> {
    fs::canonicalize(path).with_context(|| format!("no gateway binary at {}", path.display()))
}

pub fn find_nginx() -> Result<PathBuf> {
    // Debian puts it in /usr/sbin, which only root has on its PATH.
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(["/usr/sbin".into()])
        .map(|folder| folder.join("nginx"))
        .find(|path| path.is_file())
        .context("nginx is missing; on Debian, install it with `sudo apt-get install nginx`")
}

/// Runs a command, and returns what it printed on either stream.
pub fn run_command(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("could not run {command:?}"))?;
    let text = String::from_utf8([output.stdout, output.stderr].concat())?;
    ensure!(output.status.success(), "{command:?} failed: {text}");
    Ok(text.trim().to_owned())
}
