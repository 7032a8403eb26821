"""A small project, which Ann founds and Bob clones. The agent under test is Bob's."""

import json

from tests.real_agents.members import Member

PINNED = "Releases go out on Tuesdays only"
ERROR = "LedgerLockedError: the ledger is locked by process 4121"

_MODULES = "basket coupons customers labels orders parcels prices receipts refunds returns stock"
_MODULES += " suppliers tills vouchers warehouse wishlist"
_FILES = {
    **{f"src/{name}.py": f"LIMIT = 1\nOWNER = '{name}_team'\n" for name in _MODULES.split()},
    "README.md": "# Shop\n",
    "close_books.py": f"import sys\nprint('Closing the books')\nsys.exit({ERROR!r})\n",
    "check.py": "from src.tills import LIMIT\nassert LIMIT == 3, 'too low'\nprint('OK')\n",
}
_HISTORY = {
    "Round invoice totals to whole cents": ["src/money.py", "src/billing.py"],
    "Show opening hours on the front page": ["src/front.py"],
    "Fix the rounding of invoice totals with discounts": ["src/money.py", "src/billing.py"],
    "Compress product photographs": ["src/images.py"],
    "Round negative invoice totals towards zero": ["src/money.py"],
    "Translate the newsletter": ["src/letters.py"],
}


class Shop:
    """Ann has run `meshnode setup` for these agents and committed their files, as a team would."""

    def __init__(self, container, *agents):
        self.ann = ann = Member(container, "ann")
        ann.run("git", "init", "--quiet", "--initial-branch=main")
        ann.commit("Open the shop", _FILES)
        for number, (message, files) in enumerate(_HISTORY.items()):
            ann.commit(message, dict.fromkeys(files, f"VERSION = {number}\n"))
        ann.found_mesh()
        for target in (*agents, "git"):
            ann.run("meshnode", "setup", target)
        ann.commit("Connect the agents", {})
        ann.run("meshnode", "pin", self._learn(PINNED, "releases"))
        self.bob = Member(container, "bob")
        self.bob.join(ann)

    def learn(self, text, subject):
        """Ann writes a note, which reaches Bob's node. Returns its text."""
        self._learn(text, subject)
        self.bob.run("meshnode", "sync")
        return text

    def _learn(self, text, subject):
        return json.loads(self.ann.run("meshnode", "learn", text, "--subject", subject, "--json"))[
            "id"
        ]
