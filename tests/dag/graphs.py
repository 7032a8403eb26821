"""DAGs for tests: written out, or generated from a seed, with answers found by brute force."""

import re

from meshnode.dag import Vertex


def build(parents_by_id):
    """A DAG from a mapping that lists parents before their children."""
    dag = {}
    for name, parents in parents_by_id.items():
        dag[name] = Vertex(parents, 1 + max((dag[parent].depth for parent in parents), default=-1))
    return dag


def parse(text):
    """A DAG from text such as "B(A) C(A) D(B,C)". A name with no parents given is a root."""
    parents_by_id = {}
    for name, listed in re.findall(r"(\w+)(?:\(([\w,]+)\))?", text):
        parents = listed.split(",") if listed else []
        for parent in parents:
            parents_by_id.setdefault(parent, [])
        parents_by_id[name] = parents
    return build(parents_by_id)


def chain(prefix, length, onto=()):
    """The parents of `prefix`1 to `prefix``length`, in a line on top of `onto`."""
    return {
        f"{prefix}{number}": [f"{prefix}{number - 1}"] if number > 1 else list(onto)
        for number in range(1, length + 1)
    }


def without(dag, names):
    return {name: vertex for name, vertex in dag.items() if name not in names}


def generate(random):
    """A DAG with several roots and ids in no causal order, and two arbitrary frontiers of it."""
    names = random.sample(range(100), random.randint(1, 16))
    reach = random.choice([2, 4, 16])
    parents_by_id = {}
    for position, name in enumerate(names):
        earlier = names[max(0, position - reach) : position]
        count = random.choice([0, 1, 1, 1, 1, 2, 2, 3])
        parents_by_id[name] = random.sample(earlier, min(count, len(earlier)))
    sizes = [0, 1, 1, 1, 1, 2, 2, 2, 3, 4]
    subject, other = (random.choices(names, k=random.choice(sizes)) for _ in range(2))
    return build(parents_by_id), subject, other


def history(dag, frontier):
    """The frontier and every ancestor that the vertices of `dag` name."""
    reached = set(frontier)
    while True:
        parents = {parent for name in reached & dag.keys() for parent in dag[name].parents}
        if parents <= reached:
            return reached
        reached |= parents


def expected(dag, subject, other):
    """The relation and the meet, straight from their definitions."""
    left, right = history(dag, subject), history(dag, other)
    if left == right:
        return "equal", set()
    if left > right:
        return "descends", set()
    if left < right:
        return "ascends", set()
    common = left & right
    meet = common - {parent for name in common & dag.keys() for parent in dag[name].parents}
    return "diverged" if common else "disjoint", meet


class Recording:
    """A lookup that remembers what it was asked."""

    def __init__(self, dag):
        self.dag = dag
        self.asked = []

    def __call__(self, name):
        self.asked.append(name)
        return self.dag.get(name)
