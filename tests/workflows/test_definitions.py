import pytest

from meshnode import InputError
from meshnode.workflows import DONE, Choice, Workflow, diagrams, in_memory, step, wait


def made(name, *events, **options):
    return step(*events, name=name, **options)(lambda run: None)


a, b, c, d = map(made, "abcd")
either = made("either", "yes", "no")
twin = made("twin", key="a")
END = {"done": DONE}


@pytest.mark.parametrize(
    ("transitions", "problem"),
    [
        ({a: {"done": b}, b: {"done": c}, c: {"done": b}}, "the steps b -> c -> b form a cycle"),
        ({a: END, b: {"done": c}, c: END}, "b, c cannot be reached from a"),
        ({a: {"done": b}}, "no transition leads on from b"),
        ({a: {"done": [b, c]}, b: END, c: END}, "the branches b, c from a do not join"),
        ({a: {"done": Choice(print, d, [b, c])}, b: END, c: END, d: END}, "branches b, c from a"),
        ({a: {"done": twin}, twin: END}, "the key a is taken twice, by a, twin"),
        ({a: {"done": either}, either: {"yes": DONE}}, "either declares no, with no transition"),
        ({a: END | {"oops": DONE}}, "a does not declare oops"),
        ({a: {"done": print}}, "a transition leads to a step"),
        ({a: END, print: END}, "is not a step"),
    ],
)
def test_a_flaw_is_refused_when_defined_and_names_its_steps(transitions, problem):
    with pytest.raises(InputError, match=problem):
        Workflow("w", start=a, transitions=transitions)


@pytest.mark.parametrize(
    "option", [{"scope": "local"}, {"version": 0}, {"tags": [3]}, {"metadata": {"a": object()}}]
)
def test_a_wrong_option_is_refused(option):
    with pytest.raises(InputError):
        Workflow("w", start=a, transitions={a: END}, **option)


def test_the_graph_has_every_edge_that_may_be_taken():
    pause = wait("pause", "go")
    transitions = {a: {"done": Choice(print, pause, DONE)}, pause: {"go": DONE}}
    assert diagrams.mermaid(Workflow("w", start=a, transitions=transitions)).splitlines() == [
        "flowchart TD",
        '    s0["a"]',
        '    s1{{"pause"}}',
        '    s2(["done"])',
        '    s0 -->|"done"| s1',
        '    s0 -->|"done"| s2',
        '    s1 -->|"go"| s2',
    ]


def test_shared_definitions_include_old_versions_and_those_registered_later():
    old, new = (Workflow("flow", start=a, transitions={a: END}, version=n) for n in (1, 2))
    later = Workflow("later", start=b, transitions={b: END})
    source, other = in_memory(new, old), in_memory()
    source.share_definitions(other)
    source.register(later)
    assert other.definitions() == source.definitions() == [new, later]
    assert other.definition("flow", 1) is old
