"""The gRPC transport, over mutual TLS, that carries the sync machine's frames."""
