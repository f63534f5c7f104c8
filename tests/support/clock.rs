//! Sets the time of a gateway, which then runs on from there.

use jiff::Timestamp;

use super::Sandbox;

impl Sandbox {
    pub fn at(time: &str) -> Self {
        let sandbox = Self::new().env("LLM_GATEWAY_TEST_CLOCK", "clock");
        sandbox.set_clock(time);
        sandbox
    }

    pub fn set_clock(&self, time: &str) {
        let then: Timestamp = time.parse().unwrap();
        let offset = then.as_microsecond() - Timestamp::now().as_microsecond();
        // Renamed into place, so that the gateway never reads half of it.
        self.write("clock.new", offset.to_string());
        std::fs::rename(self.path("clock.new"), self.path("clock")).unwrap();
    }
}
