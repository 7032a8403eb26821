"""The HTTP API, which the daemon serves."""
