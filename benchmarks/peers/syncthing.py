"""Syncthing, as two devices on loopback that share a folder with a file for each note.

The watcher's delay is 1 s, the least that version 1.19 takes (the default is 10 s), and the process
keeps normal priority. Discovery, relays, NAT traversal, upgrades, reporting and the GUI are off.
As root on Linux, both devices also run in a network namespace that has only loopback.

A single note goes into an otherwise empty folder. A catch-up is timed from the start of the new
device, with its keys made and the other's scan done, until it has every file.
"""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from shutil import which

from benchmarks.notes import Note, Share
from benchmarks.peers import Peer
from benchmarks.timing import scratch, wait_until

PEER = Peer("Syncthing", lambda: which("syncthing"), "on Debian, run `apt-get install syncthing`")

_CONFIG = """<configuration version="36">
  <folder id="notes" path="notes" type="sendreceive" rescanIntervalS="3600"
          fsWatcherEnabled="true" fsWatcherDelayS="1">
    <device id="{us.id}"/>
    <device id="{them.id}"/>
    <maxConcurrentWrites>2</maxConcurrentWrites>
  </folder>
  <device id="{us.id}"><address>tcp://127.0.0.1:{us.port}</address></device>
  <device id="{them.id}"><address>tcp://127.0.0.1:{them.port}</address></device>
  <gui enabled="false"/>
  <options>
    <listenAddress>tcp://127.0.0.1:{us.port}</listenAddress>
    <globalAnnounceEnabled>false</globalAnnounceEnabled>
    <localAnnounceEnabled>false</localAnnounceEnabled>
    <announceLANAddresses>false</announceLANAddresses>
    <relaysEnabled>false</relaysEnabled>
    <natEnabled>false</natEnabled>
    <stunKeepaliveStartS>0</stunKeepaliveStartS>
    <autoUpgradeIntervalH>0</autoUpgradeIntervalH>
    <urAccepted>-1</urAccepted>
    <crashReportingEnabled>false</crashReportingEnabled>
    <startBrowser>false</startBrowser>
    <setLowPriority>false</setLowPriority>
  </options>
</configuration>
"""


class _Device:
    def __init__(self, home: Path, namespace: list[str]) -> None:
        self._home, self._program = home, [*namespace, "syncthing"]
        self.folder = home / "notes"
        self.folder.mkdir(parents=True)
        self._call("generate", "--no-default-folder", "--skip-port-probing")
        self.id = self._call("serve", "--device-id")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]

    def _call(self, *arguments: str) -> str:
        command = [*self._program, *arguments, f"--home={self._home}"]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    @contextmanager
    def running(self, other: "_Device") -> Iterator[None]:
        (self._home / "config.xml").write_text(_CONFIG.format(us=self, them=other))
        command = [*self._program, "serve", "--no-browser", "--no-restart", "--no-upgrade"]
        with open(self._home / "output", "w") as output:
            self._process = subprocess.Popen(
                [*command, f"--home={self._home}"], cwd=self._home, stdout=output, stderr=output
            )
        try:
            yield
        finally:
            self._process.terminate()
            self._process.wait()

    def _output(self) -> str:
        return (self._home / "output").read_text()

    def _check(self) -> None:
        if self._process.poll() is not None:
            raise RuntimeError(f"Syncthing stopped:\n{self._output()}")

    def wait_for_scan(self) -> None:
        def is_done() -> bool:
            self._check()
            return "Completed initial scan" in self._output()

        wait_until(is_done, "Syncthing's scan", 0.05)

    def wait_for(self, notes: Sequence[Note], pause: float) -> None:
        """A file gets its name only once it is whole."""
        missing = list(notes)

        def has_all() -> bool:
            self._check()
            while missing and (self.folder / missing[-1].path).exists():
                missing.pop()
            return not missing

        wait_until(has_all, "Syncthing's files", pause)


@contextmanager
def _namespace() -> Iterator[list[str]]:
    """Yields the words that run a command in it. It lasts until its first process's stdin ends."""
    if sys.platform != "linux" or os.geteuid() != 0:
        yield []
        return
    command = ["unshare", "--net", "sh", "-c", "ip link set lo up && echo ready && exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            raise SystemExit("cannot make a network namespace for Syncthing; run as another user")
        yield ["nsenter", f"--target={holder.pid}", "--net"]


@contextmanager
def _source_and_newcomer(notes: Sequence[Note]) -> Iterator[tuple[_Device, _Device]]:
    with scratch() as top, _namespace() as namespace:
        source, newcomer = (_Device(top / name, namespace) for name in "ab")
        for note in notes:
            note.write(source.folder)
        with source.running(newcomer):
            source.wait_for_scan()
            yield source, newcomer


def catch_up(notes: Sequence[Note]) -> float:
    with _source_and_newcomer(notes) as (source, newcomer):
        started = time.monotonic()
        with newcomer.running(source):
            newcomer.wait_for(notes, 0.02)
            return time.monotonic() - started


@contextmanager
def sharing() -> Iterator[Share]:
    def share(note: Note) -> float:
        started = time.monotonic()
        note.write(writer.folder)
        reader.wait_for([note], 0.001)
        assert (reader.folder / note.path).read_text() == str(note)
        return time.monotonic() - started

    with _source_and_newcomer([]) as (writer, reader), reader.running(writer):
        reader.wait_for_scan()
        yield share
