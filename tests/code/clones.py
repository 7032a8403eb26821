"""Real clones of one small project, in which notes are written and judged."""

import json
from typing import NamedTuple

from meshnode.base import git
from meshnode.code import anchors, subjects
from meshnode.code.tree import WorkTree

CART = """\
TAX_RATE = 0.2


def total_price(items):
    subtotal = sum(item.price for item in items)
    rounded = round(subtotal, 2)
    return rounded * (1 + TAX_RATE)


def close():
    pass


class Cart:
    def add(self, item):
        self.items.append(item)

    def save(self):
        database.store(self.items)
"""
AUTH = """\
def verify_token(token):
    return token.expires > now()


def login(user):
    return issue(user.name)


class Session:
    def save(self):
        cookies.store(self.key)
"""
FILES = {
    "src/shop/__init__.py": "",
    "src/shop/cart.py": CART,
    "src/shop/auth.py": AUTH,
    "config.yaml": "port: 8080\nworkers: 4\n",
}


class Note(NamedTuple):
    subject: str
    anchor: object
    text: str


class Clone:
    def __init__(self, top):
        self.top = top

    @classmethod
    def of(cls, source, top, *options):
        git.run(top.parent, "clone", *options, f"file://{source}", str(top))
        return cls(top)

    @property
    def tree(self):
        return WorkTree(self.top, self.top.with_name(f"{self.top.name}-cache"))

    def git(self, *arguments):
        return git.run(self.top, "-c", "user.name=t", "-c", "user.email=t@example.com", *arguments)

    def write(self, file, text):
        (self.top / file).parent.mkdir(parents=True, exist_ok=True)
        (self.top / file).write_text(text)

    def edit(self, file, old, new):
        text = (self.top / file).read_text()
        assert old in text
        self.write(file, text.replace(old, new))

    def commit(self):
        self.git("add", "-A")
        self.git("commit", "-m", f"Change in {self.top.name}")

    def note(self, given, text="Mind this"):
        tree = self.tree
        subject = subjects.resolve(tree, given)
        return Note(subject.name, json.loads(json.dumps(anchors.make(tree, subject, text))), text)

    def judge(self, note):
        return anchors.judge(self.tree, *note)

    def states(self, *notes):
        return [self.judge(note).state for note in notes]
