<?xml version="1.0" encoding="UTF-8"?>
<testsuite xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:noNamespaceSchemaLocation="surefire-test-report-3.0.xsd" version="3.0" name="shop.CartTest" time="1,204.5" tests="4" errors="0" skipped="1" failures="1">
  <properties>
    <property name="java.version" value="21.0.5"/>
  </properties>
  <testcase name="addsUp" classname="shop.CartTest" time="0.012">
    <failure message="Größe: expected: &lt;12&gt; but was: &lt;11&gt;" type="org.opentest4j.AssertionFailedError"><![CDATA[org.opentest4j.AssertionFailedError: Größe: expected: <12> but was: <11>
	at shop.CartTest.addsUp(CartTest.java:17)
]]></failure>
    <rerunFailure message="again" type="org.opentest4j.AssertionFailedError">
      <stackTrace>org.opentest4j.AssertionFailedError: again</stackTrace>
    </rerunFailure>
  </testcase>
  <testcase name="races" classname="shop.CartTest" time="0.3">
    <flakyError message="too late" type="java.util.concurrent.TimeoutException">
      <stackTrace>java.util.concurrent.TimeoutException: too late</stackTrace>
    </flakyError>
  </testcase>
  <testcase name="ships" classname="shop.CartTest" time="0">
    <skipped message="no carrier"/>
  </testcase>
  <testcase name="startsEmpty" classname="shop.CartTest" time="0.001"/>
</testsuite>
