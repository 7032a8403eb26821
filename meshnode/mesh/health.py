"""gRPC's standard health service, for members only."""

import threading
from collections.abc import Iterator

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from meshnode.mesh.callers import Callers
from meshnode.mesh.channels import SERVICE

HEALTH_SERVICE = "grpc.health.v1.Health"
MEMBERSHIP_CHECK_SECONDS = 0.5


class Health:
    def __init__(self, callers: Callers) -> None:
        self._callers = callers

    def check(
        self, requests: Iterator[HealthCheckRequest], context: grpc.ServicerContext
    ) -> Iterator[HealthCheckResponse]:
        answer = self._answer(requests, context)
        if answer.status != HealthCheckResponse.SERVING:
            context.abort(grpc.StatusCode.NOT_FOUND, "this node has no such service")
        yield answer

    def watch(
        self, requests: Iterator[HealthCheckRequest], context: grpc.ServicerContext
    ) -> Iterator[HealthCheckResponse]:
        """The status never changes. The call ends when the node stops or the caller is revoked."""
        yield self._answer(requests, context)
        ended = threading.Event()
        if context.add_callback(ended.set):
            while not ended.wait(MEMBERSHIP_CHECK_SECONDS):
                self._callers.node(context, must_be_known=True)

    def _answer(
        self, requests: Iterator[HealthCheckRequest], context: grpc.ServicerContext
    ) -> HealthCheckResponse:
        self._callers.node(context, must_be_known=True)
        if next(requests, HealthCheckRequest()).service in ("", SERVICE):
            return HealthCheckResponse(status=HealthCheckResponse.SERVING)
        return HealthCheckResponse(status=HealthCheckResponse.SERVICE_UNKNOWN)
