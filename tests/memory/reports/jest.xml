<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="jest tests" tests="5" failures="2" errors="0" time="0.81">
  <testsuite name="cart" errors="0" failures="2" skipped="1" timestamp="2026-03-01T09:30:00" time="0.52" tests="5">
    <testcase classname="cart adds up in €" name="cart adds up in €" time="0.004">
      <failure>Error: expect(received).toBe(expected) // Object.is equality

Expected: 12
Received: 11
    at Object.toBe (/build/shop/cart.test.js:8:19)
    at new Promise (&lt;anonymous&gt;)</failure>
    </testcase>
    <testcase classname=" starts empty" name=" starts empty" time="0.001">
    </testcase>
    <testcase classname="cart ships" name="cart ships" time="0">
      <skipped/>
    </testcase>
    <testcase classname="cart rounds" name="cart rounds" time="0.001">
      <failure>TypeError: round is not a function</failure>
    </testcase>
    <testcase classname="cart rounds" name="cart rounds" time="0.001">
    </testcase>
  </testsuite>
</testsuites>
