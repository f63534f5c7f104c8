//! The workloads, and one round of one of them.

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;

use crate::contender::Contender;
use crate::exchange::Exchange;
use crate::machine::Machine;
use crate::measure::Sample;
use crate::mock::Mock;
use crate::proxy::Proxy;
use crate::{closed_loop, slow_streams};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Workload {
    /// A small chat request
    Small,
    /// A 200 KB agent request
    Agent,
    /// A stream whose 200 events arrive at once
    Burst,
    /// 2,000 slow streams, held open
    Slow,
}

impl Workload {
    /// Returns a sample for each contender. They start afresh, so no round inherits a heap.
    pub async fn run(self, contenders: &[&Contender], machine: &Machine) -> Result<Vec<Sample>> {
        let exchange = self.exchange();
        let mut mock = Mock::start(&exchange).await?;
        let mut proxies = Vec::new();
        for contender in contenders {
            proxies.push(Proxy::start(contender, machine, mock.address()).await?);
        }
        match self {
            Self::Slow => slow_streams::measure(&proxies, &mut mock, &exchange).await,
            _ => closed_loop::measure(&proxies, &mock, &exchange).await,
        }
    }

    fn exchange(self) -> Exchange {
        match self {
            Self::Small => Exchange::small_chat(),
            Self::Agent => Exchange::agent_turn(),
            Self::Burst => Exchange::burst(200),
            Self::Slow => Exchange::paced_stream(20),
        }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Small => "Small request",
            Self::Agent => "200 KB request",
            Self::Burst => "200-event burst",
            Self::Slow => "2,000 slow streams",
        })
    }
}
