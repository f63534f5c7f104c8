//! A gateway's use of CPU, memory and file descriptors.

use std::fs;

use crate::procfs;
use crate::shapes::MIB;
use crate::support::Gateway;

impl Gateway {
    pub fn resident_mib(&self) -> f64 {
        self.memory_mib("VmRSS")
    }

    pub fn peak_mib(&self) -> f64 {
        self.memory_mib("VmHWM")
    }

    pub fn open_files(&self) -> usize {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.process.id()));
        descriptors.unwrap().count()
    }

    pub fn cpu_seconds(&self) -> f64 {
        let threads = procfs::cpu_nanos_by_thread(self.process.id()).unwrap();
        threads.values().sum::<u64>() as f64 / 1e9
    }

    fn memory_mib(&self, field: &str) -> f64 {
        procfs::memory_bytes(self.process.id(), field).unwrap() / MIB as f64
    }
}
