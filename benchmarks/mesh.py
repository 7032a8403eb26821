"""What a mesh costs as it grows, and while it rests. These are counts and CPU time, not waits."""

from collections.abc import Iterator

from benchmarks import mesh_daemons, mesh_simulated
from benchmarks.timing import Row


def rows() -> Iterator[Row]:
    yield from mesh_simulated.reconnecting()
    yield from mesh_daemons.full_mesh()
    yield from mesh_simulated.large_mesh()
    yield from mesh_daemons.idle()
