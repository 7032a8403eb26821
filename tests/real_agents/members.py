"""The people of a team, who share one container. Each has a home, a clone and a node."""

import json

_WRITE = """
import json, pathlib, sys
for name, text in json.load(sys.stdin).items():
    pathlib.Path(name).parent.mkdir(parents=True, exist_ok=True)
    pathlib.Path(name).write_text(text)
"""


class Member:
    def __init__(self, container, name):
        self.container = container
        self.name = name
        self.home = f"/home/meshnode/{name}"
        self.project = f"{self.home}/shop"
        container.run("mkdir", "-p", self.project, home="/home/meshnode")
        identity = f"[user]\nname = {name}\nemail = {name}@example.com\n"
        self.write({f"{self.home}/.gitconfig": identity})

    def run(self, *command, input=None):
        return self.container.run(*command, home=self.home, folder=self.project, input=input)

    def start(self, *command, environment):
        options = {"home": self.home, "folder": self.project, "environment": environment}
        return self.container.start(*command, **options)

    def write(self, files):
        self.run("python", "-c", _WRITE, input=json.dumps(files))

    def commit(self, message, files):
        self.write(files)
        self.run("sh", "-c", 'git add --all && git commit --quiet --message "$0"', message)

    def found_mesh(self):
        """Makes a node for the project, and keeps it up so that others can join and sync."""
        self.run("meshnode", "init", "--name", self.name)
        self.run("meshnode", "up", "--detach", "--listen=127.0.0.1:0", "--no-mdns")

    def join(self, founder):
        """Clones the founder's project, and joins its mesh."""
        self.run("git", "clone", "--quiet", founder.project, ".")
        token = founder.run("meshnode", "invite")
        self.run("meshnode", "join", token, "--name", self.name, "--no-mdns")
