<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="nextest-run" tests="4" failures="2" errors="0" uuid="0b0f6f0e-51d4-4a0b-9a55-3c1f3a7e9d21" timestamp="2026-03-01T09:30:00.000+00:00" time="0.031">
    <testsuite name="shop::cart" tests="4" disabled="0" errors="0" failures="2">
        <testcase name="starts_empty" classname="shop::cart" timestamp="2026-03-01T09:30:00.001+00:00" time="0.003">
        </testcase>
        <testcase name="adds_up" classname="shop::cart" timestamp="2026-03-01T09:30:00.001+00:00" time="0.004">
            <failure message="thread &apos;adds_up&apos; panicked at tests/cart.rs:9:5" type="test failure">thread &apos;adds_up&apos; panicked at tests/cart.rs:9:5:
assertion `left == right` failed
  left: 11
 right: 12
note: run with `RUST_BACKTRACE=1` environment variable to display a backtrace</failure>
            <system-out>running 1 test</system-out>
        </testcase>
        <testcase name="recurses" classname="shop::cart" timestamp="2026-03-01T09:30:00.002+00:00" time="0.02">
            <failure type="test abort"/>
            <system-err>fatal runtime error: stack overflow</system-err>
        </testcase>
        <testcase name="races" classname="shop::cart" timestamp="2026-03-01T09:30:00.009+00:00" time="0.004">
            <flakyFailure timestamp="2026-03-01T09:30:00.002+00:00" time="0.004" type="test failure">too late</flakyFailure>
        </testcase>
    </testsuite>
</testsuites>
