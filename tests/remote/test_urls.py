import pytest

from meshnode.errors import InputError
from meshnode.remote import urls
from meshnode.remote.git_chain import GitChain
from tests.support.git_hosts import bare_repository, git


@pytest.mark.parametrize(
    "url",
    [
        "https://git.example/team/app.git",
        "https://git.example:8443/Team%20Project/_git/app",
        "https://[2001:db8::1]/app",
        "ssh://git@git.example:2222/~ada/app.git",
        "git@git.example:team/app.git",
        "work-alias:/srv/app.git",
    ],
)
def test_https_and_ssh_need_no_consent_and_are_shown_as_they_are(url):
    urls.check(url)
    assert urls.shown(url) == urls.without_credentials(url) == url


@pytest.mark.parametrize(
    "url", ["http://git.example/app", "git://git.example/app", "/srv/my app.git", "file:///srv/a"]
)
def test_plain_transports_and_local_paths_need_consent(url):
    urls.check(url, accepted=True)
    with pytest.raises(InputError, match="meshnode remote add"):
        urls.check(url)


@pytest.mark.parametrize(
    "url",
    [
        "",
        "origin",
        "../app.git",
        "./a:b",
        "~/app.git",
        "ext::true",
        "fd::3",
        "https::https://git.example/app",
        "helper://git.example/app",
        "HTTPS://git.example/app",
        "file://git.example/app",
        "--upload-pack=true",
        "-oProxyCommand=true:app",
        "ssh://-oProxyCommand=true/app",
        "ssh://%2doProxyCommand=true/app",
        "ssh://-l@git.example/app",
        "ssh://git@-F/app",
        "ssh://git:x@-F%2f@git.example/app",
        "ssh://git:[-F]@git.example/app",
        "ssh://`true`@git.example/app",
        "ssh://git.example:-1/app",
        "[-p]:app",
        "git.example:--help",
        "git.example:app;true",
        "git.example:$(true)",
        "https://git.example/../../etc",
        "https://git.example/%2e%2e/etc",
        "https://git.example/app%0ahost=other",
        "https://git.example/app\n",
        "https://git.example/\x1b[2J",
        "https:///app",
        "https://git.example/" + "a" * 3_000,
    ],
    ids=lambda url: ascii(url[:50]),
)
def test_any_other_form_is_refused_even_with_consent(url, tmp_path):
    with pytest.raises(InputError, match="not a URL that a remote may have") as refusal:
        GitChain(url, urls.DEFAULT_REF, tmp_path)
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize(
    ("url", "shared"),
    [
        ("https://ada:hunter2@git.example/app", "https://git.example/app"),
        ("https://hunter2@git.example/a", "https://git.example/a"),
        ("http://ada@home:hunter2@git.example:81/app", "http://git.example:81/app"),
        ("ssh://git:hunter2@git.example:22/app", "ssh://git@git.example:22/app"),
    ],
)
def test_credentials_are_neither_shared_nor_shown(url, shared):
    assert urls.without_credentials(url) == urls.shown(url) == shared
    assert "hunter2" not in urls.redact(f"fatal: unable to access '{url}'")


@pytest.mark.parametrize(
    "url",
    [
        "https://git.example/app?token=hunter2",
        "https://ada:hunter2/x@git.example/app",
        "https://ada:12/hunter2@git.example/app",
        "https://ada:hunter2 #@git.example/app",
        "ada:hunter2@git.example:app",
        "ftp://ada:hunter2@git.example/app",
        "https://ada:" + "hunter2" * 400 + "@git.example/app",
    ],
    ids=lambda url: url[:50],
)
def test_credentials_in_a_malformed_url_are_not_in_its_error(url):
    with pytest.raises(InputError) as refusal:
        urls.resolve(url, None)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "ref",
    ["main", "refs/heads/x", "refs/Tags/x", "refs/notes/x", "refs/x", "refs/a/*", "refs/a/b:c"],
)
def test_only_a_custom_ref_is_allowed(ref, tmp_path):
    with pytest.raises(InputError, match="not a custom ref"):
        GitChain("/srv/app.git", ref, tmp_path)


def test_a_name_or_a_relative_path_resolves_to_what_a_teammate_can_use(tmp_path):
    host = bare_repository(tmp_path / "host.git")
    git(tmp_path, "init", clone := tmp_path / "deep" / "clone")
    git(clone, "remote", "add", "near", "../../host.git")
    git(clone, "remote", "add", "origin", "short:app")
    git(clone, "config", "url.https://git.example/.insteadOf", "short:")
    assert urls.resolve("near", clone) == urls.resolve("../host.git", None) == str(host)
    assert urls.resolve("origin", clone) == "https://git.example/app"
    with pytest.raises(InputError, match="'upstream' is no git remote"):
        urls.resolve("upstream", clone)
