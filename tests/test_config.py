import gzip

import pytest

from meshnode import MeshnodeError
from meshnode.local import config
from meshnode.local.config import Config
from meshnode.mesh.addresses import Address

TEXT = '# café\nlisten = "127.0.0.1:7000"\npeers = ["a:1", "[::1]:2"]\nmdns = false\n'
SETTINGS = Config(Address("127.0.0.1", 7000), (Address("a", 1), Address("::1", 2)), mdns=False)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "config.toml"


def test_no_file_means_the_defaults(path):
    assert config.load(path, {}) == Config()


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("listen", "LISTEN").replace("false", '"No"').encode(),
        gzip.compress(TEXT.encode(), mtime=0),
        f"```toml\n{TEXT}\n```".replace(" ", "\xa0").encode(),
    ],
    ids=["plain", "mark", "utf-16", "crlf", "letter case", "gzip", "pasted"],
)
def test_the_file_reads_the_same_however_it_was_saved(path, content):
    path.write_bytes(content)
    assert config.load(path, {}) == SETTINGS


def test_variables_override_the_file_and_carry_settings_to_another_process(path):
    path.write_text('listen = "127.0.0.1:1"\npeers = ["b"]\nmdns = true\n')
    assert config.load(path, SETTINGS.as_environment()) == SETTINGS


@pytest.mark.parametrize("value", ["7000", '"7000"', '":7000"'])
def test_a_number_alone_is_a_port(path, value):
    path.write_text(f"listen = {value}")
    assert config.load(path, {}).listen == Address("0.0.0.0", 7000)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("mdns = ", "not valid TOML"),
        ("mnds = true", "mnds is not a setting"),
        ("mdns = 2", "mdns: 2 is neither true nor false"),
        ("listen = true", "listen: True is not text"),
        ("listen = 70000", "not an address"),
        ("peers = [1]", "peers: 1 is not text"),
        ("mdns = true\nMDNS = false", "mdns is set twice"),
        pytest.param("#" * (config.MAX_FILE_BYTES + 1), "larger than", id="huge"),
        pytest.param("peers = " + "[" * 5000, "not valid TOML", id="deep"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(path, content, cause):
    path.write_text(content)
    with pytest.raises(MeshnodeError, match=rf"config\.toml.*{cause}"):
        config.load(path, {})


def test_a_bad_variable_is_named(path):
    with pytest.raises(MeshnodeError, match="MESHNODE_MDNS: 'maybe'"):
        config.load(path, {"MESHNODE_MDNS": "maybe"})


def test_storing_keeps_the_rest_of_the_file_and_a_bad_value_changes_nothing(path):
    path.write_text(TEXT, encoding="utf-8")
    config.store(path, "mdns", "yes")
    with pytest.raises(MeshnodeError):
        config.store(path, "listen", "a:b")
    assert path.read_text(encoding="utf-8") == TEXT.replace("false", "true")
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("blank", ["", " \t"], ids=len)
@pytest.mark.parametrize("name", config.NAMES)
def test_a_blank_setting_is_the_default_and_a_blank_variable_is_unset(path, name, blank):
    path.write_text(f'{name} = "{blank}"')
    assert config.load(path, {}) == Config()
    config.store(path, name, blank)
    assert config.load(path, {}) == Config()
    path.write_text(TEXT + 'http = "off"', encoding="utf-8")
    assert config.load(path, {config.variable(name): blank}) == config.load(path, {})


def test_http_is_never_on_every_interface_for_lack_of_a_host():
    assert config.parse_http(" ") is True
    assert config.parse_http("http://:8000/") == Address("127.0.0.1", 8000)
    for text in ("http://", "/", ":"):
        with pytest.raises(MeshnodeError, match="names no host"):
            config.parse_http(text)
