//! Sets a gateway's clock, which keeps running from the time that was set. This needs the
//! `test-clock` feature, which `cargo test` turns on.

use jiff::Timestamp;

use super::Sandbox;

impl Sandbox {
    pub fn at(time: &str) -> Self {
        let sandbox = Self::new().env("LLM_GATEWAY_TEST_CLOCK", "clock");
        sandbox.set_clock(time);
        sandbox
    }

    pub fn set_clock(&self, time: &str) {
        let target: Timestamp = time.parse().unwrap();
        let offset = target.as_microsecond() - Timestamp::now().as_microsecond();
        // The rename is atomic, so the gateway never reads a half-written file.
        self.write("clock.new", offset.to_string());
        std::fs::rename(self.path("clock.new"), self.path("clock")).unwrap();
    }
}
