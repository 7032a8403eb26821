"""How `GitChain` signs in and fails, against a git server on loopback and a scripted ssh."""

import os
import shutil
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from meshnode.base import system
from meshnode.remote import git_errors
from meshnode.remote.chain import (
    CredentialsError,
    RefusedError,
    RemoteError,
    TimeLimitError,
    UnreachableError,
)
from meshnode.remote.git_chain import GitChain
from meshnode.remote.urls import DEFAULT_REF as REF
from tests.support.git_hosts import bare_repository, files_under, git, script
from tests.support.git_server import PASSWORD, READER, WRITER, GitServer, authorization
from tests.support.waiting import until

pytestmark = pytest.mark.slow


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    bare_repository(tmp_path / "served" / "app.git")
    with GitServer(tmp_path / "served", "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_address[1]}/app.git"
        server.shutdown()


@pytest.fixture
def clone(tmp_path):
    git(tmp_path, "init", tmp_path / "clone")
    return tmp_path / "clone"


@pytest.fixture
def chain(tmp_path, clone):
    return lambda url, seconds=60: GitChain(url, REF, tmp_path / "private", clone, seconds)


def signed_in(url, user=WRITER, password=PASSWORD):
    return url.replace("://", f"://{user}:{password}@")


def by_stored_password(clone, url, monkeypatch):
    (clone / ".git/passwords").write_text(signed_in(url) + "\n")
    git(clone, "config", "credential.helper", "store --file=.git/passwords")


def by_helper_that_reads_the_configuration(clone, url, monkeypatch):
    git(clone, "config", "team.token", PASSWORD)
    answer = f"echo username={WRITER}; echo password=$(git config team.token)"
    git(clone, "config", f"credential.{url}.helper", f"!answer() {{ {answer}; }}; answer")


def by_included_header_as_in_github_actions(clone, url, monkeypatch):
    header = f"AUTHORIZATION: {authorization(WRITER)}"
    included = clone.with_name("included")
    git(
        clone,
        "config",
        "--file",
        included,
        f"http.{url.removesuffix('app.git')}.extraheader",
        header,
    )
    git(clone, "config", f"includeIf.gitdir:{clone}/.git.path", included)


def by_variables(clone, url, monkeypatch):
    monkeypatch.setenv("GIT_CONFIG_COUNT", "1")
    monkeypatch.setenv("GIT_CONFIG_KEY_0", f"url.{signed_in(url)}.insteadOf")
    monkeypatch.setenv("GIT_CONFIG_VALUE_0", url)


def by_the_url_of_origin(clone, url, monkeypatch):
    git(clone, "remote", "add", "origin", signed_in(url))


@pytest.mark.parametrize(
    "sign_in",
    [
        by_stored_password,
        by_helper_that_reads_the_configuration,
        by_included_header_as_in_github_actions,
        by_variables,
        by_the_url_of_origin,
    ],
)
def test_it_signs_in_as_the_clone_does_and_stores_no_password(
    chain, clone, url, sign_in, monkeypatch, tmp_path
):
    ours = chain(url)
    with pytest.raises(CredentialsError, match="git has none stored"):
        ours.fetch()
    sign_in(clone, url, monkeypatch)
    assert ours.fetch() == ""
    tip = ours.push([b"one"], "", "")
    assert ours.fetch() == git(tmp_path / "served/app.git", "rev-parse", REF) == tip
    held = b"".join(path.read_bytes() for path in files_under(tmp_path / "private"))
    assert PASSWORD.encode() not in held
    assert authorization(WRITER).encode() not in held


def test_no_program_is_asked_for_a_password(chain, clone, url, tmp_path, monkeypatch):
    asker = script(tmp_path / "asker", f"touch {tmp_path}/asked")
    git(clone, "config", "core.askPass", asker)
    git(clone, "config", "credential.helper", f"!echo $GCM_INTERACTIVE > {tmp_path}/told; true")
    for name in ("GIT_ASKPASS", "SSH_ASKPASS"):
        monkeypatch.setenv(name, str(asker))
    with pytest.raises(CredentialsError):
        chain(url).probe()
    assert not (tmp_path / "asked").exists()
    assert (tmp_path / "told").read_text() == "never\n"


def test_a_wrong_password_is_named_as_the_cause_and_not_printed(chain, url):
    with pytest.raises(CredentialsError, match=f"^{url} did not accept git's credentials") as error:
        chain(signed_in(url, password="hunter2")).fetch()
    assert "hunter2" not in str(error.value)


def test_a_reader_fetches_and_is_told_that_it_cannot_push(chain, url):
    tip = chain(signed_in(url)).push([b"one"], "", "")
    reader = chain(signed_in(url, READER))
    assert reader.fetch() == tip
    for write in (reader.probe, lambda: reader.push([b"two"], tip, tip)):
        with pytest.raises(RefusedError, match=f"^{url} is read-only for you"):
            write()


def test_a_hosts_refusal_is_quoted_on_one_harmless_line(chain, url, tmp_path):
    words = r"printf 'only \033[2Jbranches\nand more\n'; exit 1"
    script(tmp_path / "served/app.git/hooks/update", words)
    with pytest.raises(RefusedError, match=f"refused the ref {REF} .only .*branches") as error:
        chain(signed_in(url)).push([b"one"], "", "")
    assert str(error.value).isprintable()


def test_a_missing_repository_a_closed_port_and_a_silent_one_are_told_apart(chain, url):
    with pytest.raises(UnreachableError, match="there is no repository"):
        chain(signed_in(url).replace("app", "other")).fetch()
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{port.getsockname()[1]}/app.git"
        with pytest.raises(UnreachableError, match="cannot connect"):
            chain(url).fetch()
        port.listen()
        with pytest.raises(TimeLimitError, match=r"did not answer within 0\.3 s"):
            chain(url, 0.3).fetch()


def test_the_clones_proxy_is_used(chain, clone, url, monkeypatch):
    monkeypatch.delenv("no_proxy")
    monkeypatch.delenv("NO_PROXY", raising=False)
    with socket.create_server(("127.0.0.1", 0)) as proxy, ThreadPoolExecutor() as pool:
        git(clone, "config", "http.proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        proxy.settimeout(30)
        fetching = pool.submit(chain(url).fetch)
        with proxy.accept()[0] as client:
            assert client.recv(4096).startswith(f"GET {url}/info/refs".encode())
            client.sendall(b"HTTP/1.0 407 Sign in\r\n\r\n")
        assert "the proxy did not let git reach" in str(fetching.exception())


@pytest.mark.parametrize("end", ["time limit", "cancel"])
def test_an_ssh_that_hangs_is_ended_with_all_its_children(chain, clone, tmp_path, end):
    lock, started = tmp_path / "lock", tmp_path / "started"
    child = f"flock {lock} sh -c 'touch {started}; exec sleep 600'"
    git(clone, "config", "core.sshCommand", script(tmp_path / "ssh", f"trap '' TERM; {child}"))
    ours = chain("git@git.example:app", 1.5 if end == "time limit" else 600)
    with ThreadPoolExecutor() as pool:
        fetching = pool.submit(ours.fetch)
        until(started.exists)
        if end == "cancel":
            ours.cancel()
        assert type(fetching.exception(30)) is (RemoteError if end == "cancel" else TimeLimitError)
    with lock.open() as file:
        until(lambda: system.try_lock(file.fileno()))


SLOW_LINK = """
import os, time
while data := os.read(0, 20_000):
    os.write(1, data)
    time.sleep(len(data) / 400_000)
"""


def test_a_transfer_that_keeps_moving_may_outlast_the_time_limit(chain, clone, url, tmp_path):
    (tmp_path / "link.py").write_text(SLOW_LINK)
    link = f"{sys.executable} -S {tmp_path}/link.py"
    serve = f"""
        cd {tmp_path}/served; for last; do :; done
        case $last in *upload*) sh -c "$last" | {link};; *) {link} | sh -c "$last";; esac
    """
    git(clone, "config", "core.sshCommand", script(tmp_path / "ssh", serve))
    ours = chain("git@git.example:app.git", 3)
    tip = ours.push([os.urandom(40_000) for _ in range(40)], "", "")  # 4 s each way
    shutil.rmtree(tmp_path / "private")
    assert ours.fetch() == tip


def test_a_git_that_is_too_old_or_missing_is_named_as_the_cause(chain, url, tmp_path, monkeypatch):
    old = script(tmp_path / "bin/git", f'unset GIT_CONFIG_COUNT; exec {shutil.which("git")} "$@"')
    monkeypatch.setenv("PATH", str(old.parent))
    with pytest.raises(RemoteError, match=r"needs git 2\.32"):
        chain(url).fetch()
    old.unlink()
    with pytest.raises(RemoteError, match="cannot run git"):
        chain(url).fetch()


@pytest.mark.parametrize(
    ("said", "words"),
    [
        ("ERROR: Permission to team/app.git denied to ada.", "read-only"),
        ("ERROR: The key you are authenticating with has been marked as read only.", "read-only"),
        ("remote: You are not allowed to push code to this project.", "read-only"),
        ("ERROR: Repository not found.", "there is no repository"),
        ("fatal: unable to access 'x': The requested URL returned error: 503", "busy or down"),
        ("Writing objects: 100% (3/3), done.\nada:hunter2@git.example: odd", "(git.example: odd)"),
        ("fatal: odd trouble at https://ada:hunter2@git.example/", "at https://git.example/"),
    ],
)
def test_the_wordings_of_hosts_are_understood(said, words):
    assert words in str(git_errors.push_error("git@git.example:app", REF, "", said))
