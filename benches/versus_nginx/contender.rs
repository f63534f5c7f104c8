//! Who runs, with which config, and to which targets. A new variant is one more [`Contender`].

use std::net::SocketAddr;

use crate::exchange::{CLIENT_KEY, PROVIDER_KEY};
use crate::measure::Measure;
use crate::workload::Workload;

pub const CONTENDERS: &[Contender] = &[NGINX, GATEWAY];

/// The baseline of every ratio.
pub const NGINX: Contender = Contender {
    name: "nginx",
    program: Program::Nginx,
    config: include_str!("nginx.conf"),
    targets: &[],
};

const GATEWAY: Contender = Contender {
    name: "gateway",
    program: Program::Gateway,
    config: include_str!("gateway.yaml"),
    targets: &[
        (Workload::Small, Measure::CpuPerRequest, 1.6),
        (Workload::Agent, Measure::CpuPerRequest, 3.0),
        (Workload::Slow, Measure::CpuPerEvent, 1.5),
        (Workload::Slow, Measure::MemoryPerStream, 3.5),
    ],
};

pub struct Contender {
    pub name: &'static str,
    pub program: Program,
    /// The config file, with `@NAME@` where [`Contender::config`] fills a value in.
    config: &'static str,
    /// The highest ratios to nginx that pass.
    targets: &'static [(Workload, Measure, f64)],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    Nginx,
    Gateway,
}

impl Contender {
    pub fn config(&self, listen: SocketAddr, provider: SocketAddr) -> String {
        self.config
            .replace("@LISTEN@", &listen.to_string())
            .replace("@PROVIDER@", &provider.to_string())
            .replace("@CLIENT_KEY@", CLIENT_KEY)
            .replace("@PROVIDER_KEY@", PROVIDER_KEY)
    }

    pub fn target(&self, workload: Workload, measure: Measure) -> Option<f64> {
        self.targets
            .iter()
            .find(|&&(w, m, _)| (w, m) == (workload, measure))
            .map(|&(.., ratio)| ratio)
    }
}
