//! The console's pages, as a browser that has signed in asks for them.

use std::iter::zip;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::admin::ADMIN_TOKEN;
use crate::measure::{Measure, Sample, quantile};
use crate::proxy::Proxy;
use crate::wire::Connection;

const TURNS: usize = 15;

/// Each with its path after `/console`, and some text that shows that it has its data.
pub const PAGES: [(&str, &str, &str); 12] = [
    ("Overview", "", "key-"),
    ("Overview, 30 days", "?range=30d", "key-"),
    ("Keys", "/keys", "key-"),
    ("Keys, a search", "/keys?search=y-9", "key-9"),
    ("Provider keys", "/provider-keys", "openai"),
    ("Usage", "/usage", "Total"),
    ("Usage by key", "/usage?group=key", "key-"),
    ("Requests", "/requests", "req_"),
    ("Requests that failed", "/requests?failed=true", "req_"),
    ("Try", "/try", "key-"),
    ("Settings", "/settings", "default"),
    ("Audit log", "/settings/audit", "key-"),
];

/// Returns a sample for each proxy.
pub async fn measure(proxies: &[Proxy]) -> Result<Vec<Sample>> {
    let mut browsers = Vec::new();
    for proxy in proxies {
        browsers.push(proxy.watch(Browser::sign_in(proxy)).await?);
    }
    for _ in 0..TURNS {
        for (proxy, browser) in zip(proxies, &mut browsers) {
            proxy.watch(browser.visit_every_page()).await?;
        }
    }
    Ok(browsers.iter().map(Browser::sample).collect())
}

struct Browser {
    connection: Connection,
    cookie: String,
    seconds: [Vec<f64>; PAGES.len()],
    most_bytes: usize,
}

impl Browser {
    async fn sign_in(proxy: &Proxy) -> Result<Self> {
        let (mut connection, form) = (
            Connection::open(proxy.address).await?,
            format!("token={ADMIN_TOKEN}"),
        );
        let head = format!(
            "POST /console/sign-in HTTP/1.1\r\nhost: gateway\r\ncontent-length: {}",
            form.len()
        );
        connection
            .write(format!("{head}\r\n\r\n{form}").as_bytes())
            .await?;
        Ok(Self {
            cookie: connection.cookie_of_a_redirect().await?,
            connection,
            seconds: Default::default(),
            most_bytes: 0,
        })
    }

    async fn visit_every_page(&mut self) -> Result<()> {
        let mut asset_bytes = 0;
        for asset in ["console.css", "console.js", "icon.svg"] {
            asset_bytes += self.get(&format!("/assets/{asset}")).await?.len();
        }
        for (index, (name, path, sign)) in PAGES.into_iter().enumerate() {
            let start = Instant::now();
            let page = self.get(path).await.context(name)?;
            self.seconds[index].push(start.elapsed().as_secs_f64());
            ensure!(page.contains(sign), "{name} lacks `{sign}`");
            self.most_bytes = self.most_bytes.max(page.len() + asset_bytes);
        }
        Ok(())
    }

    async fn get(&mut self, path: &str) -> Result<String> {
        let request = format!(
            "GET /console{path} HTTP/1.1\r\nhost: gateway\r\ncookie: {}\r\n\r\n",
            self.cookie
        );
        self.connection.write(request.as_bytes()).await?;
        let (status, framing) = self.connection.response_head().await?;
        ensure!(status == 200, "it answered {status}");
        Ok(String::from_utf8(
            self.connection.body(framing).await?.into(),
        )?)
    }

    fn sample(&self) -> Sample {
        let times = self.seconds.iter().enumerate();
        (times.map(|(page, seconds)| (Measure::PageTime(page), quantile(seconds, 0.5))))
            .chain([(Measure::PageWeight, self.most_bytes as f64)])
            .collect()
    }
}
