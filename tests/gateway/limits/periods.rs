//! Limits that depend on the calendar. Each test runs with and without restarts between its steps.

use crate::support::*;

/// Each step is a time, and how many of four calls are admitted then.
#[track_caller]
fn assert_admits(settings: Value, steps: &[(&str, usize)]) {
    let provider = Provider::plain();
    for restarts in [false, true] {
        let sandbox = Sandbox::at(steps[0].0);
        let mut gateway = sandbox.start(Gateway::priced_config(&provider, ""));
        let key = gateway.mint(settings.clone());
        for &(time, expected) in steps {
            if restarts {
                gateway.stop();
                sandbox.set_clock(time);
                gateway = sandbox.start_again();
            } else {
                sandbox.set_clock(time);
            }
            let is_admitted = |_: &i32| {
                let status = gateway.call(&key).status;
                gateway.wait_until_idle();
                status == 200
            };
            let admitted = (0..4).filter(is_admitted).count();
            assert_eq!(admitted, expected, "at {time}, restarts: {restarts}");
        }
    }
}

/// A budget with room for two calls: the first leaves just enough for the worst case of another.
fn two_calls_a(period: &str) -> Value {
    let worst_case = (chat(MODEL).to_string().len() as u64 + 1000) * 1000 + 256 * 10_000;
    budget(
        (worst_case + COMPLETION_COST) as f64 / 1e9,
        json!({"period": period}),
    )
}

#[test]
fn a_day_ends_at_midnight_utc() {
    let steps = [
        ("2030-01-10T00:00:00Z", 2),
        ("2030-01-10T23:59:00Z", 0),
        ("2030-01-11T00:00:00Z", 2),
    ];
    assert_admits(two_calls_a("day"), &steps);
}

#[test]
fn a_week_ends_on_monday_even_in_another_month_and_year() {
    let steps = [
        ("2029-12-31T00:00:00Z", 2),
        ("2030-01-06T23:59:00Z", 0),
        ("2030-01-07T00:00:00Z", 2),
    ];
    assert_admits(two_calls_a("week"), &steps);
}

#[test]
fn a_month_ends_by_the_calendar() {
    let steps = [
        ("2032-02-01T00:00:00Z", 2),
        ("2032-02-29T23:59:00Z", 0),
        ("2032-03-01T00:00:00Z", 2),
    ];
    assert_admits(two_calls_a("month"), &steps);
}

#[test]
fn a_total_never_ends() {
    let steps = [("2030-01-10T00:00:00Z", 2), ("2041-06-01T00:00:00Z", 0)];
    assert_admits(two_calls_a("total"), &steps);
}

#[test]
fn a_clock_that_steps_back_resets_no_budget() {
    let steps = [("2030-01-11T00:00:00Z", 2), ("2030-01-10T23:00:00Z", 0)];
    assert_admits(two_calls_a("day"), &steps);
}

#[test]
fn a_refill_resets_the_credits_and_never_accumulates() {
    let settings =
        |interval| json!({"remaining": 1, "refill": {"interval": interval, "amount": 2}});
    let steps = [
        ("2030-01-10T12:00:00Z", 1),
        ("2030-01-10T23:59:00Z", 0),
        ("2030-01-11T00:00:00Z", 2),
        ("2030-01-11T00:01:00Z", 0),
        ("2030-01-20T00:00:00Z", 2),
    ];
    assert_admits(settings("day"), &steps);
    let steps = [
        ("2030-01-10T12:00:00Z", 1),
        ("2030-01-31T23:59:00Z", 0),
        ("2030-02-01T00:00:00Z", 2),
    ];
    assert_admits(settings("month"), &steps);
}

#[test]
fn a_key_works_until_it_expires() {
    let midnight: jiff::Timestamp = "2030-01-11T00:00:00Z".parse().unwrap();
    let steps = [("2030-01-10T23:59:00Z", 4), ("2030-01-11T00:00:00Z", 0)];
    assert_admits(json!({"expires": midnight.as_millisecond()}), &steps);
}

#[test]
fn spend_is_shown_for_the_current_periods() {
    let provider = Provider::plain();
    let sandbox = Sandbox::at("2029-12-20T12:00:00Z");
    let gateway = sandbox.start(Gateway::priced_config(&provider, ""));
    let key = gateway.mint(json!({}));
    for day in ["2029-12-20", "2030-01-03", "2030-01-08", "2030-01-10"] {
        sandbox.set_clock(&format!("{day}T12:00:00Z"));
        gateway.call(&key).expect(200);
        gateway.wait_until_idle();
    }
    let spend = json!({"day": 0.000081, "week": 0.000162, "month": 0.000243, "total": 0.000324});
    assert_eq!(gateway.key_info(&key)["spend"], spend);
    assert_eq!(gateway.restart().key_info(&key)["spend"], spend);
}
