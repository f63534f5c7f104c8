//! Many open streams that each get an event now and then, as when models are writing.
//!
//! This holds both ends of every stream, and sends its next event only once the last has come
//! through. So a proxy can't save work by gathering events: it would stall the round.

use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::client::{Call, expect_same};
use crate::exchange::{Answer, CLIENT_KEY, Exchange};
use crate::measure::{Measure, Sample};
use crate::mock::Mock;
use crate::proxy::Proxy;
use crate::wire::{Connection, Framing, as_chunk};

pub const STREAMS: usize = 2000;

/// Together, these give each stream ten events a second.
const TICK: Duration = Duration::from_millis(1);
const STREAMS_PER_TICK: usize = 20;

/// Returns a sample for each proxy. They run one after another, to need no more sockets than one.
pub async fn measure(
    proxies: &[Proxy],
    mock: &mut Mock,
    exchange: &Exchange,
) -> Result<Vec<Sample>> {
    let mut samples = Vec::new();
    for proxy in proxies {
        samples.push(proxy.watch(sample(proxy, mock, exchange)).await?);
    }
    Ok(samples)
}

async fn sample(proxy: &Proxy, mock: &mut Mock, exchange: &Exchange) -> Result<Sample> {
    let Answer::Paced(events) = &exchange.answer else {
        bail!("slow streams need a paced answer");
    };
    let memory_at_start = proxy.process.resident_bytes()?;

    let call = Call::new(exchange, proxy.address, CLIENT_KEY);
    let mut streams = Vec::with_capacity(STREAMS);
    for _ in 0..STREAMS {
        let mut stream = Stream::open(&call, mock).await?;
        stream.expect(&events.opening).await?;
        streams.push(stream);
    }

    let cpu_before = proxy.process.cpu()?;
    trickle(&mut streams, &events.content).await?;
    let cpu = proxy.process.cpu_seconds_since(&cpu_before)?;
    let growth = proxy.process.resident_bytes()? - memory_at_start;

    for stream in &mut streams {
        stream.finish(&events.ending).await?;
    }
    proxy.has_recorded(STREAMS as u64, exchange.usage).await?;
    proxy.has_counted(STREAMS as u64, exchange.usage).await?;

    let events_sent = STREAMS * events.content.len();
    Ok(vec![
        (Measure::CpuPerEvent, cpu / events_sent as f64),
        (Measure::MemoryPerStream, growth / STREAMS as f64),
    ])
}

/// Sends each event down every stream, a few streams to a tick.
async fn trickle(streams: &mut [Stream], events: &[String]) -> Result<()> {
    let mut ticks = tokio::time::interval(TICK);
    for event in events {
        let chunk = as_chunk(event);
        for batch in streams.chunks_mut(STREAMS_PER_TICK) {
            ticks.tick().await;
            for stream in batch.iter_mut() {
                stream.provider.write(chunk.as_bytes()).await?;
            }
            for stream in batch {
                stream.expect(event).await?;
            }
        }
    }
    Ok(())
}

struct Stream {
    client: Connection,
    provider: Connection,
}

impl Stream {
    async fn open(call: &Call, mock: &mut Mock) -> Result<Self> {
        let mut client = call.connect().await?;
        let Framing::Chunked = call.begin(&mut client).await? else {
            bail!("the answer is not a stream");
        };
        let provider = mock.paced_stream().await?;
        Ok(Self { client, provider })
    }

    async fn expect(&mut self, event: &str) -> Result<()> {
        let mut received = Vec::with_capacity(event.len());
        while received.len() < event.len() {
            let chunk = self.client.chunk().await?;
            received.extend_from_slice(&chunk.context("a stream ended early")?);
        }
        expect_same(&received, event.as_bytes()).context("an event was changed")
    }

    async fn finish(&mut self, ending: &[String]) -> Result<()> {
        let chunks: String = ending.iter().map(|event| as_chunk(event)).collect();
        let rest = chunks + &as_chunk("");
        self.provider.write(rest.as_bytes()).await?;
        let received = self.client.body(Framing::Chunked).await?;
        expect_same(&received, ending.concat().as_bytes()).context("the ending was changed")
    }
}
