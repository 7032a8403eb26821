"""Builds deploy/Dockerfile, also where no image can be pulled. Docker keeps each step for later.

The variable BASE names the base image. Without it, root with debootstrap makes one from Debian's
packages, and anyone else gets the Dockerfile's default.
"""

import os
import platform
import re
import shutil
import sys
import tomllib
from functools import cache
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.deploy.docker import docker, run

ROOT = Path(__file__).parents[2]
DOCKERFILE = ROOT / "deploy" / "Dockerfile"
BUILD_SECONDS = 1200
TEST_SECONDS = 2400  # whichever test comes first waits for all the builds

_SUITE, _PYTHON, _GLIBC_MINOR = "bookworm", "3.11", 36
_DEBIAN = f"meshnode-debian:{_SUITE}"


@cache
def build_arguments():
    base = os.environ.get("BASE")
    if not base and (_exists(_DEBIAN) or _debootstrap()):
        return {"BASE": _debian(), "BUILDER": _debian_with_wheels()}
    base = base or re.search(r"^ARG BASE=(.+)", DOCKERFILE.read_text(), re.MULTILINE)[1]
    return {"BASE": base, "BUILDER": base}


@cache
def product():
    """Returns the image's id, which a build from another work tree cannot take over."""
    options = [f"--build-arg={name}={value}" for name, value in build_arguments().items()]
    return _build("meshnode-test", *options, "--file", DOCKERFILE, ROOT)


@cache
def network_tools():
    recipe = f"""
        FROM {build_arguments()["BASE"]}
        RUN (command -v nft && command -v ip) || \
            (apt-get update && apt-get install -y --no-install-recommends nftables iproute2)
    """
    return _build("meshnode-network-tools", "-", input=recipe)


def _build(tag, *arguments, input=None):
    is_offline = build_arguments()["BASE"] == _DEBIAN
    options = ("--quiet", "--force-rm", "--tag", tag, *(["--network=none"] if is_offline else []))
    return docker("build", *options, *arguments, input=input, seconds=BUILD_SECONDS)


def _exists(image):
    return bool(docker("images", "--quiet", image))


def _debootstrap():
    path = os.environ["PATH"] + ":/usr/sbin"
    return shutil.which("debootstrap", path=path) if os.geteuid() == 0 else None


def _debian():
    if _exists(_DEBIAN):
        return _DEBIAN
    with TemporaryDirectory() as scratch:
        root, archive = Path(scratch, "root"), Path(scratch, "root.tar")
        packages = "--include=python3,python3-venv,nftables,iproute2"
        run(_debootstrap(), "--variant=minbase", packages, _SUITE, root, seconds=BUILD_SECONDS)
        unused = ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale")
        run("tar", "-C", root, *(f"--exclude=./{each}/*" for each in unused), "-cf", archive, ".")
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin"
        docker("import", "--change", path, archive, _DEBIAN, seconds=BUILD_SECONDS)
    return _DEBIAN


def _debian_with_wheels():
    """This machine's pip fetches them, so the build itself needs no network."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = project["project"]["dependencies"] + project["build-system"]["requires"]
    constraints = ROOT / "constraints.txt"
    digest = sha256(f"{wanted}{constraints.read_text()}".encode()).hexdigest()
    tag = f"meshnode-wheels:{digest[:12]}"
    if _exists(tag):
        return tag
    systems = ["manylinux2014", *(f"manylinux_2_{n}" for n in range(17, _GLIBC_MINOR + 1))]
    target = [f"--platform={system}_{platform.machine()}" for system in systems]
    target += ["--only-binary=:all:", f"--python-version={_PYTHON}"]
    with TemporaryDirectory() as context:
        download = (sys.executable, "-m", "pip", "download", "--dest", Path(context, "wheels"))
        run(*download, *target, "-c", constraints, *wanted, seconds=BUILD_SECONDS)
        Path(context, "Dockerfile").write_text(
            f"FROM {_DEBIAN}\nCOPY wheels /wheels\nENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n"
        )
        docker("build", "--force-rm", "--tag", tag, context, seconds=BUILD_SECONDS)
    return tag
