//! What `/proc` says of a gateway.

use std::fs;

use crate::support::Gateway;

impl Gateway {
    pub fn resident_mib(&self) -> f64 {
        self.status_mib("VmRSS:")
    }

    pub fn peak_mib(&self) -> f64 {
        self.status_mib("VmHWM:")
    }

    pub fn open_files(&self) -> usize {
        fs::read_dir(self.in_proc("fd")).unwrap().count()
    }

    pub fn cpu_seconds(&self) -> f64 {
        let threads = fs::read_dir(self.in_proc("task")).unwrap().flatten();
        let stats = threads.filter_map(|it| fs::read_to_string(it.path().join("schedstat")).ok());
        stats.map(|it| leading_number(&it) / 1e9).sum()
    }

    fn status_mib(&self, field: &str) -> f64 {
        let status = fs::read_to_string(self.in_proc("status")).unwrap();
        leading_number(status.split_once(field).expect("it is running").1) / 1024.0
    }

    fn in_proc(&self, name: &str) -> String {
        format!("/proc/{}/{name}", self.process.id())
    }
}

fn leading_number(text: &str) -> f64 {
    text.split_whitespace().next().unwrap().parse().unwrap()
}
