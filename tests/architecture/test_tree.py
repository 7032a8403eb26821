import inspect
import re
from importlib import import_module
from pathlib import Path

import meshnode
from meshnode.node.event_kinds import KINDS, PROJECTIONS

SOURCE = Path(meshnode.__file__).parent
ARCHITECTURE = Path(__file__).parents[2] / "docs" / "architecture.md"


def test_the_top_is_packages_and_three_modules_and_the_docs_list_each():
    modules = {path.name for path in SOURCE.glob("*.py")}
    packages = {path.parent.name for path in SOURCE.glob("*/__init__.py")}
    table = ARCHITECTURE.read_text().partition("| Package | Job |")[2].partition("\n\n")[0]
    assert set(re.findall(r"^\| `([\w.]+)` \|", table, re.M)) == modules | packages
    assert len(modules) <= 3


def test_each_file_that_the_architecture_names_exists():
    named = re.findall(r"`(\w+/[\w/]*\w\.py)`", ARCHITECTURE.read_text())
    assert named
    assert [name for name in named if not (SOURCE / name).is_file()] == []


def test_each_projection_reads_just_the_kinds_whose_definitions_name_it():
    for projection in PROJECTIONS:
        defined = {name for name, kind in KINDS.items() if projection in kind.projections}
        assert set(projection.kinds) == defined, projection.name


def test_every_public_class_function_and_method_has_a_docstring():
    names = ["meshnode", *(f"meshnode.{p.parent.name}" for p in SOURCE.glob("*/__init__.py"))]
    packages = map(import_module, names)
    public = [getattr(each, name) for each in packages for name in getattr(each, "__all__", ())]
    members = [
        getattr(member, "fget", None) or getattr(member, "func", None) or member
        for each in filter(inspect.isclass, public)
        for name, member in inspect.getmembers(each)
        if not name.startswith("_")
    ]
    ours = [
        each
        for each in (*public, *members)
        if inspect.isclass(each) or inspect.isroutine(each)
        if (getattr(each, "__module__", None) or "").startswith("meshnode")
    ]
    assert len(ours) > 300
    bare = [e for e in ours if (e.__doc__ or f"{e.__name__}(").startswith(f"{e.__name__}(")]
    assert sorted({each.__qualname__ for each in bare}) == []
