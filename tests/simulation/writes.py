"""What users write. Each takes a node, a `random.Random` and a number that no other write has."""

from meshnode.records import Add, Discard, Increment, Splice, Text, Unset
from tests.simulation.ledger import ACCOUNTS

FILES = ("auth.py", "login.py", "db.py")


def secret(number):
    return f"secret{number}x"


def note(node, random, number):
    node.memory.learn(secret(number), subject=random.choice(FILES))


def private_note(node, random, number):
    node.memory.decide(secret(number), subject=random.choice(FILES), private=True)


def git_commit(node, random, number):
    """Several nodes import the same commit, and it counts once."""
    day = random.randint(1, 3)
    data = {"message": f"day {day}", "files": FILES[:day]}
    node.memory.ingest({"type": "vcs.commit", "at": f"2029-12-0{day}T00:00:00Z", "data": data})


def mark(node, random, number):
    memory = node.memory
    random.choice((memory.pin, memory.unpin, memory.weaken, memory.forget))(random.choice(FILES))


def tally(node, random, number):
    node.records.put("tallies", "all", {"total": Increment(number), "amounts": Add(number)})


def edit(node, random, number):
    words = " ".join(random.sample(("one", "two", "three", "four", str(number)), 3))
    fields = {
        "title": random.choice((secret(number), Unset())),
        "tags": random.choice((Add, Discard))(random.randrange(2)),
        "body": random.choice((Text(words), Splice(f" {number}"), Splice(f"{number} ", 0))),
    }
    node.records.put("pages", "home", dict(random.sample(list(fields.items()), 2)))


def delete(node, random, number):
    node.records.delete("pages", "home")


def transfer(node, random, number):
    payer, *payees = random.sample("abc", random.randint(2, 3))
    with node.records.transaction() as records:
        records.put(ACCOUNTS, payer, {"balance": Increment(-number * len(payees))})
        for payee in payees:
            records.put(ACCOUNTS, payee, {"balance": Increment(number)})


WEIGHTS = {
    note: 3,
    private_note: 1,
    git_commit: 1,
    mark: 2,
    tally: 2,
    edit: 4,
    delete: 0.5,
    transfer: 2,
}
# The others may find that there is nothing to do.
ALWAYS_WRITE = (note, private_note, tally, edit, transfer)
