# Laid over deploy/compose.yaml, so that no packet leaves the test's own network.
services:
  a: &confined {dns: 127.0.0.1}
  b: *confined
  c: *confined

networks:
  default:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: "true"}
