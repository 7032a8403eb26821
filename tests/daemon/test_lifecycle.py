import os
import shutil
import signal
import socket
from contextlib import closing

import pytest

from meshnode.daemon import mesh_task
from meshnode.local.config import Config
from meshnode.mesh.addresses import Address
from tests.support.processes import address, daemon_log, stop


@pytest.fixture
def taken():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield Address(*listener.getsockname())


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
def test_a_signal_ends_the_daemon_cleanly(processes, node, how):
    daemon = processes.start(node.path, "up")
    assert " serves mesh " in daemon.stderr.readline()
    assert stop(daemon, how) == 0
    assert daemon.stderr.read().endswith("  stopped\n")
    assert daemon.stdout.read() == ""
    assert node.status().pid is None


def test_a_second_up_is_refused_and_down_stops_the_first(processes, cli, node):
    daemon = processes.up(node)
    second = cli("--dir", node.path, "up", "--detach")
    assert second.exit_code == 1
    assert f"already running (pid {daemon.pid})" in second.stderr
    assert cli("--dir", node.path, "down").stderr == "Stopped.\n"
    assert daemon.wait(30) == 0


def test_a_stale_pid_fools_nothing(processes, cli, node):
    (node.path / "daemon.lock").write_text(f"{os.getpid()}\nleft by a crash\n")
    assert node.status().pid is None
    down = cli("--dir", node.path, "down")
    assert (down.exit_code, down.stderr) == (0, "The node was not running.\n")
    daemon = processes.up(node)
    assert node.status().pid == daemon.pid
    stop(daemon, signal.SIGKILL)
    assert (node.status().pid, address(node)) == (None, None)


def test_a_taken_port_is_one_line_from_a_detached_daemon(processes, cli, node, taken):
    processes.adopt(node.path)
    result = cli("--dir", node.path, "up", "--detach", "--listen", taken)
    assert result.exit_code == 1
    assert result.stderr.startswith(f"Error: cannot listen on {taken}: address already in use;")
    assert result.stderr.count("\n") == 1
    assert "cannot listen" in daemon_log(node)
    assert node.status().pid is None


def test_a_daemon_whose_folder_is_deleted_stops(processes, node):
    daemon = processes.up(node)
    shutil.rmtree(node.path.rename(node.path.with_name("bin")))  # where it adds no file meanwhile
    assert daemon.wait(30) == 0


def test_two_nodes_on_one_machine_get_different_ports_and_keep_them(new_node, monkeypatch):
    with closing(socket.create_server(("127.0.0.1", 0))) as probe:
        usual = Address(*probe.getsockname())
    monkeypatch.setattr(mesh_task, "ANYWHERE", usual)  # the default, moved to loopback
    a, b = new_node("a"), new_node("b")

    def serve(*nodes):
        serving = {node.name: mesh_task.MeshTask(node._core, Config()) for node in nodes}
        for each in serving.values():
            each._close()
        return {name: each.address for name, each in serving.items()}

    first = serve(a, b)
    assert first["a"] == usual != first["b"]
    assert serve(b, a) == first
