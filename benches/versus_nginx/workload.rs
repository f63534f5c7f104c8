//! The workloads, and one round of one of them.

use std::fmt;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::client::Call;
use crate::contender::{Contender, GATEWAY};
use crate::exchange::{CLIENT_KEY, Exchange};
use crate::machine::Machine;
use crate::measure::{Measure, Sample};
use crate::mock::Mock;
use crate::proxy::Proxy;
use crate::seed::Seeds;
use crate::{
    closed_loop, embedding, flood, many_keys, pages, saturation, slow_streams, usage_report,
};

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
    /// From the launch to the answer to a small request
    Start,
    /// 200,000 small requests, to fill the request log's queue
    Flood,
    /// Minting keys
    Mint,
    /// Small requests, each with the next stored key
    Scatter,
    /// keys.verifyKey where there are stored keys, and elsewhere a small request
    Verify,
    /// Small requests, beside a usage report where there is a history
    Report,
    /// Small requests, beside others for `auto` where there is routing
    Saturate,
    /// 600 short labelled prompts, routed one at a time
    Prompts,
    /// What translating adds to one event of a burst, and elsewhere a small request
    Event,
    /// The console's pages, one at a time
    Pages,
}

const BURST_EVENTS: usize = 200;

impl Workload {
    /// Returns a sample for each contender. They start afresh, so no round inherits a heap.
    pub async fn run(
        self,
        contenders: [Contender; 2],
        machine: &Machine,
        seeds: &mut Seeds,
    ) -> Result<[Sample; 2]> {
        if self == Self::Prompts {
            let [first, second] = contenders.map(|it| embedding::measure(it, machine));
            return Ok([first?, second?]);
        }
        if self == Self::Event {
            let first = cost_beside_an_event(contenders[0], machine, seeds).await?;
            let second = cost_beside_an_event(contenders[1], machine, seeds).await?;
            return Ok([first, second].map(|cpu| vec![(Measure::CpuPerRequest, cpu)]));
        }
        if contenders.iter().any(Contender::needs_embedding_model) {
            embedding::fetch_model(machine)?;
        }
        let exchange = self.exchange();
        let mut mock =
            Mock::start(&exchange, contenders.iter().any(|it| it.peer().is_some())).await?;
        if self == Self::Start {
            let first = start(contenders[0], machine, &mock, &exchange).await?;
            return Ok([
                first,
                start(contenders[1], machine, &mock, &exchange).await?,
            ]);
        }
        let proxies = [
            seeds.start(contenders[0], machine, mock.address()).await?,
            seeds.start(contenders[1], machine, mock.address()).await?,
        ];
        let [first, second] = &proxies;
        let samples = match self {
            Self::Small | Self::Agent | Self::Burst => {
                closed_loop::measure(&proxies, &mock, &exchange).await?
            }
            Self::Slow => slow_streams::measure(&proxies, &mut mock, &exchange).await?,
            Self::Flood => vec![
                flood::measure(first, &exchange).await?,
                flood::measure(second, &exchange).await?,
            ],
            Self::Mint => many_keys::mint(&proxies).await?,
            Self::Scatter => vec![
                first.watch(many_keys::scatter(first, &exchange)).await?,
                second.watch(many_keys::scatter(second, &exchange)).await?,
            ],
            Self::Verify => closed_loop::verify(&proxies, &exchange).await?,
            Self::Report => usage_report::measure(&proxies, &exchange).await?,
            Self::Saturate => saturation::measure(&proxies, &exchange).await?,
            Self::Pages => pages::measure(&proxies).await?,
            Self::Prompts | Self::Event | Self::Start => unreachable!("it has been measured"),
        };
        samples.try_into().ok().context("a proxy has no sample")
    }

    /// These take long, and no close call hangs on them.
    pub fn runs_once(self) -> bool {
        matches!(self, Self::Flood | Self::Scatter | Self::Pages)
    }

    fn exchange(self) -> Exchange {
        match self {
            Self::Agent => Exchange::agent_turn(),
            Self::Burst => Exchange::burst(BURST_EVENTS),
            Self::Slow => Exchange::paced_stream(20),
            _ => Exchange::small_chat(),
        }
    }
}

async fn start(
    contender: Contender,
    machine: &Machine,
    mock: &Mock,
    exchange: &Exchange,
) -> Result<Sample> {
    let proxy = Proxy::start(contender, machine, mock.address(), None).await?;
    let call = Call::through(&proxy, exchange, CLIENT_KEY);
    proxy.watch(call.make(&mut call.connect().await?)).await?;
    Ok(vec![
        (
            Measure::TimeToFirstAnswer,
            proxy.launched.elapsed().as_secs_f64(),
        ),
        (Measure::IdleMemory, proxy.process.resident_bytes()?),
    ])
}

/// The CPU that translating adds to an event, or else that of a small request.
async fn cost_beside_an_event(
    contender: Contender,
    machine: &Machine,
    seeds: &mut Seeds,
) -> Result<f64> {
    let workload = if contender.translates {
        Workload::Burst
    } else {
        Workload::Small
    };
    let passthrough = Contender {
        binary: contender.binary,
        ..GATEWAY
    };
    let samples = Box::pin(workload.run([passthrough, contender], machine, seeds)).await?;
    let [plain, own] = samples.map(|sample| sample[0].1);
    Ok(if contender.translates {
        (own - plain) / BURST_EVENTS as f64
    } else {
        own
    })
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Small => "Small request",
            Self::Agent => "200 KB request",
            Self::Burst => "200-event burst",
            Self::Slow => "2,000 slow streams",
            Self::Start => "A start",
            Self::Flood => "200,000 small requests",
            Self::Mint => "Mint",
            Self::Scatter => "Each request another key",
            Self::Verify => "Small request or verification",
            Self::Report | Self::Saturate => "A request each millisecond",
            Self::Pages => "A page",
            Self::Prompts => "A short prompt",
            Self::Event => "Small request, or one event's translation",
        })
    }
}
