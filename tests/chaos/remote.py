"""The cluster's git remote: a server on a host of its own, which comes and goes."""

from pathlib import Path

from tests.chaos.hosts import Host
from tests.deploy import images
from tests.deploy.docker import docker
from tests.support import git_server

_PORT = 8080
# A server that is killed in a push leaves a lock, which a real host would clear too.
_START = 'git init -q --bare /data/app.git; find /data -name "*.lock" -delete; exec python -c "$@"'
_BREAK = {"down": "kill", "hung": "pause"}
_MEND = {"down": "start", "hung": "unpause"}

STATES = ("up", *_BREAK)


class Remote(Host):
    state = "up"

    @property
    def url(self):
        return f"http://{git_server.WRITER}:{git_server.PASSWORD}@{self.address}:{_PORT}/app.git"

    def serve(self):
        options = (f"--network=container:{self._chassis}", "--no-healthcheck", "--cap-drop=ALL")
        options += (f"--name={self.container}", "--entrypoint=sh", self._disk)
        program = (Path(git_server.__file__).read_text(), "/data", self.address, _PORT)
        docker("run", "--detach", *options, images.product("git"), "-ec", _START, "sh", *program)

    def is_listening(self):
        return f":{_PORT}" in self.shell("ss -Hltn")

    def become(self, state):
        if state != self.state:
            for command in filter(None, (_MEND.get(self.state), _BREAK.get(state))):
                docker(command, self.container)
            self.state = state

    def lose_refs(self):
        self.shell("rm -rf /data/app.git/refs/meshnode /data/app.git/packed-refs")
