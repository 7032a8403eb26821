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
def build_arguments(*packages):
    """The base also gets `packages`, which are Debian's."""
    base = os.environ.get("BASE")
    debian = "-".join([_DEBIAN, *packages])
    if not base and (_exists(debian) or _debootstrap()):
        return {"BASE": _debian(debian, packages), "BUILDER": _with_wheels(debian)}
    base = base or re.search(r"^ARG BASE=(.+)", DOCKERFILE.read_text(), re.MULTILINE)[1]
    if packages:
        install = f"apt-get install -y --no-install-recommends {' '.join(packages)}"
        tag = "-".join(["meshnode-base", *packages])
        _build(tag, base, "-", input=f"FROM {base}\nRUN apt-get update && {install}")
        base = tag
    return {"BASE": base, "BUILDER": base}


@cache
def product(*packages):
    """Returns the image's id, which a build from another work tree cannot take over."""
    arguments = build_arguments(*packages)
    options = [f"--build-arg={name}={value}" for name, value in arguments.items()]
    tag = "-".join(["meshnode-test", *packages])
    return _build(tag, arguments["BASE"], *options, "--file", DOCKERFILE, ROOT)


@cache
def network_tools():
    base = build_arguments()["BASE"]
    recipe = f"""
        FROM {base}
        RUN (command -v nft && command -v ip) || \
            (apt-get update && apt-get install -y --no-install-recommends nftables iproute2)
    """
    return _build("meshnode-network-tools", base, "-", input=recipe)


def _build(tag, base, *arguments, input=None):
    """Returns the image's id. On a base that was made here, the build has no network."""
    is_offline = base.startswith(_DEBIAN)
    options = ("--quiet", "--force-rm", "--tag", tag, *(["--network=none"] if is_offline else []))
    return docker("build", *options, *arguments, input=input, seconds=BUILD_SECONDS)


def _exists(image):
    return bool(docker("images", "--quiet", image))


def download(folder, *requirements):
    """Fetches wheels that suit the images, with this machine's pip and its settings."""
    systems = ["manylinux2014", *(f"manylinux_2_{n}" for n in range(17, _GLIBC_MINOR + 1))]
    target = [f"--platform={system}_{platform.machine()}" for system in systems]
    target += ["--only-binary=:all:", f"--python-version={_PYTHON}"]
    command = (sys.executable, "-m", "pip", "download", "--dest", folder)
    run(*command, *target, *requirements, seconds=BUILD_SECONDS)


def _debootstrap():
    path = os.environ["PATH"] + ":/usr/sbin"
    return shutil.which("debootstrap", path=path) if os.geteuid() == 0 else None


def _debian(tag, packages):
    if _exists(tag):
        return tag
    with TemporaryDirectory() as scratch:
        root, archive = Path(scratch, "root"), Path(scratch, "root.tar")
        include = ",".join(["--include=python3,python3-venv,nftables,iproute2", *packages])
        run(_debootstrap(), "--variant=minbase", include, _SUITE, root, seconds=BUILD_SECONDS)
        unused = ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale")
        run("tar", "-C", root, *(f"--exclude=./{each}/*" for each in unused), "-cf", archive, ".")
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin"
        docker("import", "--change", path, archive, tag, seconds=BUILD_SECONDS)
    return tag


def _with_wheels(base):
    """This machine's pip fetches them, so the build itself needs no network."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = project["project"]["dependencies"] + project["build-system"]["requires"]
    constraints = ROOT / "constraints.txt"
    digest = sha256(f"{base}{wanted}{constraints.read_text()}".encode()).hexdigest()
    tag = f"meshnode-wheels:{digest[:12]}"
    if _exists(tag):
        return tag
    with TemporaryDirectory() as context:
        download(Path(context, "wheels"), "-c", constraints, *wanted)
        Path(context, "Dockerfile").write_text(
            f"FROM {base}\nCOPY wheels /wheels\nENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n"
        )
        docker("build", "--force-rm", "--tag", tag, context, seconds=BUILD_SECONDS)
    return tag
