<?xml version="1.0" encoding="UTF-8"?>
<testsuites tests="7" failures="4" errors="1" time="0.412">
	<testsuite tests="6" failures="3" time="0.004000" name="shop.example/cart" timestamp="2026-03-01T10:30:00+01:00">
		<properties>
			<property name="go.version" value="go1.23.4 linux/amd64"></property>
		</properties>
		<testcase classname="shop.example/cart" name="TestTotal/two_items" time="0.000000">
			<failure message="Failed" type="">=== RUN   TestTotal/two_items&#xA;    cart_test.go:21: got 11, want 12&#xA;--- FAIL: TestTotal/two_items (0.00s)&#xA;</failure>
		</testcase>
		<testcase classname="shop.example/cart" name="TestTotal" time="0.000000">
			<failure message="Failed" type="">=== RUN   TestTotal&#xA;--- FAIL: TestTotal (0.00s)&#xA;</failure>
		</testcase>
		<testcase classname="shop.example/cart" name="TestRace" time="0.000000">
			<failure message="Failed" type="">=== RUN   TestRace&#xA;    cart_test.go:40: too late&#xA;</failure>
		</testcase>
		<testcase classname="shop.example/cart" name="TestShip" time="0.000000">
			<skipped message="=== RUN   TestShip&#xA;--- SKIP: TestShip (0.00s)&#xA;"></skipped>
		</testcase>
		<testcase classname="shop.example/cart" name="TestEmpty" time="0.000000"></testcase>
		<testcase classname="shop.example/cart" name="TestRace" time="0.000000"></testcase>
	</testsuite>
	<testsuite tests="0" failures="0" time="0.000000" name="shop.example/stock" timestamp="0001-01-01T00:00:00Z">
		<testcase classname="" name="TestMain" time="0.000000">
			<failure message="Failed" type="">FAIL&#x9;shop.example/stock [setup failed]&#xA;</failure>
		</testcase>
	</testsuite>
	<testsuite name="shop.example/tax" tests="1" failures="0" errors="1" id="2" time="0.000">
		<testcase name="[build failed]" classname="shop.example/tax" time="0.000">
			<error message="Build error"><![CDATA[tax/rate.go:9:2: undefined: Rate]]></error>
		</testcase>
	</testsuite>
</testsuites>
