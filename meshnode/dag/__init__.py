"""Causal order on a DAG: compare two frontiers, find their meet, order a divergence into layers.

A *frontier* is a set of vertices, such as a log's heads, that stands for its *history*: those and
all their ancestors. The *meet* of two frontiers is their greatest common ancestors. They have
*diverged* if they share some history and each has more.

Nothing here does I/O. The caller passes a `lookup` that reads one vertex, or returns None.

>>> dag = {"A": Vertex([], 0), "B": Vertex(["A"], 1), "C": Vertex(["A"], 1), "D": Vertex(["C"], 2)}
>>> result = compare({"D"}, {"B"}, dag.get)
>>> print(result.relation, sorted(result.meet))
diverged ['A']
>>> layers({"D"}, {"B"}, dag.get)
[Layer(subject=('C',), other=('B',)), Layer(subject=('D',), other=())]
"""

from meshnode.dag.comparison import Comparison, Layer, Relation, compare, layers
from meshnode.dag.walk import IncompleteDagError, Vertex

__all__ = ["Comparison", "IncompleteDagError", "Layer", "Relation", "Vertex", "compare", "layers"]
