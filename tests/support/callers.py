"""Calls every RPC that a node serves. As a program: `ADDRESS TOKEN`, and the answers in JSON."""

import json
import sys

import grpc
from grpc_health.v1 import health_pb2

from meshnode.mesh import peer_pb2
from meshnode.mesh.rpc.channels import CLIENT_OPTIONS
from meshnode.team import certificates, tokens

SERVICES = (
    *peer_pb2.DESCRIPTOR.services_by_name.values(),
    *health_pb2.DESCRIPTOR.services_by_name.values(),
)
METHODS = [f"/{service.full_name}/{each.name}" for service in SERVICES for each in service.methods]


def open_channel(address, trusted=None, credentials=None):
    """Plaintext without `trusted`, and with no certificate of its own without `credentials`."""
    if trusted is None:
        return grpc.insecure_channel(str(address), CLIENT_OPTIONS)
    ours = (credentials.key_pem, certificates.to_pem(credentials.chain)) if credentials else ()
    tls = grpc.ssl_channel_credentials(certificates.to_pem(trusted), *ours)
    name = ("grpc.ssl_target_name_override", certificates.MESH_WIDE_NAME)
    return grpc.secure_channel(str(address), tls, (*CLIENT_OPTIONS, name))


def answers(channel):
    """For each method, "data" if it sent any message, or else the name of its status."""
    with channel:
        return {method.rpartition("/")[2]: _answer(channel, method) for method in METHODS}


def _answer(channel, method):
    call = channel.stream_stream(method)(iter([b""]), timeout=20)
    try:
        return "OK" if next(call, None) is None else "data"
    except grpc.RpcError as error:
        return error.code().name
    finally:
        call.cancel()


if __name__ == "__main__":
    address, guest = sys.argv[1], tokens.decode(sys.argv[2]).credentials
    results = {
        "guest": answers(open_channel(address, guest.trusted, guest)),
        "no certificate": answers(open_channel(address, guest.trusted)),
    }
    print(json.dumps(results))
