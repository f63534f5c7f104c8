//! Many open streams that each get an event now and then, as when models generate text.
//!
//! The benchmark holds both ends of every stream, and sends the next event only once the previous
//! one has arrived. So a proxy can't save work by batching events: that would stall the round.

use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::client::{Call, expect_same};
use crate::exchange::{CLIENT_KEY, Exchange, MockResponse};
use crate::http1::{Connection, Framing, as_chunk};
use crate::measure::{Measure, Sample};
use crate::mock::Mock;
use crate::proxy::Proxy;

pub const STREAMS: usize = 2000;

/// Together, these give each stream ten events a second.
const TICK: Duration = Duration::from_millis(1);
const STREAMS_PER_TICK: usize = 20;

/// Returns a sample for each proxy. The proxies run one after the other, to halve the open sockets.
pub async fn measure(
    proxies: &[Proxy],
    mock: &mut Mock,
    exchange: &Exchange,
) -> Result<Vec<Sample>> {
    let mut samples = Vec::new();
    for proxy in proxies {
        samples.push(proxy.run_step(sample(proxy, mock, exchange)).await?);
    }
    Ok(samples)
}

async fn sample(proxy: &Proxy, mock: &mut Mock, exchange: &Exchange) -> Result<Sample> {
    let MockResponse::Paced(events) = &exchange.response else {
        bail!("slow streams need a paced response");
    };
    let memory_at_start = proxy.process.resident_bytes()?;

    let call = Call::new(exchange, proxy.address, CLIENT_KEY);
    let mut streams = Vec::with_capacity(STREAMS);
    for _ in 0..STREAMS {
        let mut stream = OpenStream::open(&call, mock).await?;
        stream.expect(&events.opening).await?;
        streams.push(stream);
    }

    let cpu_before = proxy.process.cpu()?;
    send_paced(&mut streams, &events.content).await?;
    let cpu = proxy.process.cpu_seconds_since(&cpu_before)?;
    let growth = proxy.process.resident_bytes()? - memory_at_start;

    for stream in &mut streams {
        stream.finish(&events.ending).await?;
    }
    proxy
        .expect_recorded(STREAMS as u64, exchange.usage)
        .await?;
    proxy.expect_counted(STREAMS as u64, exchange.usage).await?;

    let events_sent = STREAMS * events.content.len();
    Ok(vec![
        (Measure::CpuPerEvent, cpu / events_sent as f64),
        (Measure::MemoryPerStream, growth / STREAMS as f64),
    ])
}

/// Sends each event on every stream, a few streams per tick.
async fn send_paced(streams: &mut [OpenStream], events: &[String]) -> Result<()> {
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

struct OpenStream {
    client: Connection,
    provider: Connection,
}

impl OpenStream {
    async fn open(call: &Call, mock: &mut Mock) -> Result<Self> {
        let mut client = call.connect().await?;
        let Framing::Chunked = call.send_and_read_head(&mut client).await? else {
            bail!("the response is not a stream");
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
