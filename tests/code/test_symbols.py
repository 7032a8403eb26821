"""Outlines name each definition, and their fingerprints follow meaning and not layout."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from meshnode.code import outline_cache
from meshnode.code.symbols import MAX_FILE_BYTES, has_passage, outline, passage


def read(extension, source, cache=None):
    return outline(f"file.{extension}", source.encode(), cache)


def prints(extension, source):
    found = read(extension, source)
    assert found.is_complete
    assert found.symbols
    return [(each.name, each.fingerprint, each.body, each.variant) for each in found.symbols]


NAMES = {
    "py": (
        "LIMIT = (MOST) = 1\ntype Id[T] = int\nclass A:\n  size: int\n"
        "  @overload\n  def m(s): ...\n"
        "  async def m(s):\n    local = 1\n    def inner(): pass\nif x:\n  def f(): pass",
        "LIMIT MOST Id A A.size A.m A.m.inner f",
    ),
    "jsx": (
        "const fs = require('fs'), {a} = b; export const N = 1, View = () => { let x; return <p/> }"
        "\nclass A { m() {} h = () => 1; #p() {} }\nA.prototype.q = function () {}\n"
        "exports.r = () => 1; const o = { k: 1, s() {}, t: () => 1 }; function* g() {}",
        "N View A A.m A.h A.#p A.q r o o.s o.t g",
    ),
    "ts": (
        "interface I { m(): void } type T = 1; enum E { A } namespace N { export function f() {} }"
        "\nfunction o(a: 1): 1; function o(a) { return <T>a } abstract class C { abstract m(): 1 }",
        "I I.m T E N N.f o C C.m",
    ),
    "tsx": ("export default function App<T>(p: T) { return <b>{p}</b> }", "App"),
    "go": (
        "package p\nconst (\n A = iota\n B\n)\nvar x, y int\ntype T[K any] struct{}\n"
        "func (t *T[K]) M() { var local int }\nfunc (T[K]) N() {}\nfunc F() {}",
        "A B x y T T.M T.N F",
    ),
    "rs": (
        "const N: u8 = 1; struct S<T>(T); impl<'a, T> a::Show for &'a b::S<T> { fn m() {} }\n"
        "trait R { fn r(); } mod other; mod tests { fn t() {} } macro_rules! mac { () => {} }",
        "N S S.m R R.r tests tests.t mac",
    ),
    "java": (
        "class A { static final int N = 1; A() {} void m() { int x; } enum E { X } record R() {} }",
        "A A.N A.A A.m A.E A.R",
    ),
    "c": (
        "#define N 1\nstatic int f(void);\nint g(int);\ntypedef struct { int x; } T;\n"
        "struct s { int y; };\nconst char *names[] = {0};\nstatic int f(void) { struct s v; }",
        "N g T s names f",
    ),
    "cpp": (
        "namespace n { class A { int x; void d(); int i() { return 1; } }; A::~A() {}\n"
        "template <class T> T &B<T>::get() {} bool A::operator <(A o) {} using U = int; }",
        "A A.d A.i A.~A B.get A.operator< U",
    ),
    "cs": (
        "namespace N; class A { const int K = 1; int P { get { int x; } } void M() { int y; }\n"
        "public static A operator +(A a, A b) => a; struct S {} }",
        "A A.K A.P A.M A.operator+ A.S",
    ),
    "rb": (
        "module M\n class A::B\n  N = 1\n  x = 2\n  def ok?; end\n  def self.make; end\n"
        "  class << self\n   def v=(v); end\n  end\n end\nend",
        "M M.A.B M.A.B.N M.A.B.ok? M.A.B.make M.A.B.v=",
    ),
}


@pytest.mark.parametrize("extension", NAMES)
def test_each_language_gives_its_definitions_by_qualified_name(extension):
    source, names = NAMES[extension]
    assert [each[0] for each in prints(extension, source)] == names.split()


FRAMES = {
    "py": "def f():\n  %s\n",
    "js": "function f() { %s }",
    "tsx": "function f() { %s }",
    "go": "package p\nfunc f() { %s }",
    "rs": "fn f() { %s }",
    "java": "class A { void f() { %s } }",
    "c": "void f() { %s }",
    "cpp": "void f() { %s }",
    "cs": "class A { void f() { %s } }",
    "rb": "def f\n%s\nend",
}
SAME = [
    ("py", "a: dict[str, t.Any] | B | None = 1", "a: (\n dict[str, t.Any,]\n | B\n | None\n) = 1"),
    ("tsx", "let a: string = 'a'", 'let a: string = "a";'),
    ("java", 'g("abc", x + "de");', 'g("a" + "b" + "c", x + "d"\n + "e");'),
    ("py", "'''Old.'''\n  g(a) # why", "g(\n a,\n)"),
    (
        "py",
        "return 'it\\'s', u'a' 'b', 0XFF, 1., r'\\d'",
        'return ("it\'s", "ab", 0xff, 1.0, "\\\\d")',
    ),
    ("py", "x = f'{a+1}' 'b{'", 'x = (\n f"{a + 1}b{{"\n)'),
    ("py", "a = 1; b = \\\n 2", "a = 1\n  b = (2)"),
    ("py", "for (a, b) in c: del (d)", "for a, b in c:\n    del d"),
    ("py", "with a as b, c: from d import e", "with (a as b, c,):\n    from d import (e,)"),
    ("py", "with a as b: pass", "with (a as b): pass"),
    ("py", "class A(): pass", "class A: pass"),
    ("js", "g(x => 'a', {'k': .50}, new A)\nh()", 'g((x) => "a", { k: 0.5, }, new A(),); h();'),
    ("js", "return a && b || c /* why */", "return (\n(a && b) || c\n);"),
    (
        "js",
        "return <p a='1'>x y <b/></p>",
        'return (<p a="1">\n x\n y{" "}\n <b />{/* c */}\n</p>)',
    ),
    ("tsx", "type T = A | {a: 1, b: 2}; x => x", "type T =\n | A\n | { a: 1; b: 2; };\n(x) => x"),
    ("go", "if (a) { g(1,2); h() }", "if a {\n g(\n1,\n2,\n) // why\n h()\n}"),
    ("rs", "match a { A => g(), _ => return }", "match a { A => { g() } _ => { return; } }"),
    ("rs", "g(|x| x + 1); m!(a, h(b));", "/// Why.\ng(|x| { x + 1 },); m!(a, h(b,),);"),
    ("rs", 'use b::{d, c}; use a; g("a b")', 'use a; use b::{c, d}; g("a \\\n    b")'),
    (
        "java",
        'int[] a = {1}; g("""\n a\n """);',
        '/** Why. */ int[] a = {1,}; g("""\n   a\n   """);',
    ),
    ("c", 'char*s="ab";\n#define M(a) a+1\n', 'char *s = "a"\n"b";\n# define M(a) \\\n a + 1\n'),
    ("cpp", "A<B<int> > a; return (a);", "A<B<int>> a; // why\n return a;"),
    ("cs", "var a = new[] {1};", "#region R\nvar a = new[] { 1, };\n#endregion\n"),
    ("rb", "g('a', [1]); h", 'g("a", [1,]) # why\nh'),
]
DIFFERENT = [
    ("java", 'g(x == "a" + "b");', 'g((x == "a") + "b");'),
    ("py", "return {'a': 1}", "return {a: 1}"),
    ("py", "if a:\n    g()\n    h()", "if a:\n    g()\n  h()"),
    ("py", "return (a,)", "return (a)"),
    ("py", "return ()", "return"),
    ("py", "return x[a,]", "return x[a]"),
    ("py", "g((a, b))", "g(a, b)"),
    ("py", "return (a + b) * c", "return a + b * c"),
    ("py", "return a < b", "return a <= b"),
    ("py", "return 'a b'", "return 'a  b'"),
    ("py", "return b'a'", "return 'a'"),
    ("py", "return r'\\n'", "return '\\n'"),
    ("py", "return r'a\\\\'", "return r'a'"),
    ("py", "return f'{a}'", "return '{a}'"),
    ("py", "return f'{a:>3}'", "return f'{a:>4}'"),
    ("py", "return ['a', 'b']", "return ['a' 'b']"),
    ("py", "return 1", "return 1.0"),
    ("js", "return\na", "return a"),
    ("js", "g([a,,])", "g([a,])"),
    ("js", "g({k: 'a'})", "g({k: a})"),
    ("js", "for (;a;) g()", "for (a;;) g()"),
    ("js", "g(`a ${b}`)", "g(`a  ${b}`)"),
    ("js", "g(<p>a <b/></p>)", "g(<p>a<b/></p>)"),
    ("go", "for ;a; {}", "for a;; {}"),
    ("go", 'g("a b")', 'g("a  b")'),
    ("rs", "g()", "g();"),
    ("rs", "g((a,))", "g((a))"),
    ("rs", "m!(x, (a,))", "m!(x, (a))"),
    ("rs", "m!(a + b)", "m!(a - b)"),
    ("rs", "g(|| { h(); })", "g(|| h())"),
    ("java", "if (a) g(); h();", "if (a) { g(); h(); }"),
    ("c", "g('a');", 'g("a");'),
    ("cpp", "*a++;", "(*a)++;"),
    ("cs", 'g($"a {b}");', 'g($"a  {b}");'),
    ("rb", "g('#{a}')", 'g("#{a}")'),
    ("rb", "g(<<~A)\n one\nA", "g(<<~A)\n two\nA"),
]


@pytest.mark.parametrize(("extension", "before", "after"), SAME)
def test_reformatting_changes_nothing(extension, before, after):
    frame = FRAMES[extension]
    assert prints(extension, frame % before) == prints(extension, frame % after)


@pytest.mark.parametrize(("extension", "before", "after"), DIFFERENT)
def test_a_change_of_meaning_changes_the_fingerprint_but_not_the_variant(extension, before, after):
    old, new = (prints(extension, FRAMES[extension] % each)[0] for each in (before, after))
    assert [a == b for a, b in zip(old, new, strict=True)] == [True, False, False, True]


@pytest.mark.parametrize(
    ("extension", "source"),
    [
        ("py", "\n@old\ndef f(): pass"),
        ("ts", "class A {\n@old()\nf() {} }"),
        ("rs", "/// Why.\n#[old] // why\nfn f() {}"),
        ("java", "class A {\n@old\nvoid f() {} }"),
        ("cs", "class A {\n[old]\nvoid f() {} }"),
        ("cpp", "\ntemplate <class old>\nvoid f() {}"),
    ],
)
def test_decorators_and_attributes_belong_to_their_symbol(extension, source):
    old, new = (read(extension, each).symbols[-1] for each in (source, source.replace("old", "nu")))
    assert (old.first_line, old.last_line) == (2, 3)
    assert old.fingerprint != new.fingerprint


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(encoding, line_end):
    source = "def café():\n  return '''€\nb'''\n"
    assert outline("a.py", source.replace("\n", line_end).encode(encoding), None) == read(
        "py", source
    )


def test_a_rename_keeps_the_body_of_a_recursive_function_and_of_a_wrapper():
    source = "def {0}(n):\n  return {0}(n - 1) + store.get(n)"
    old, new = (read("py", source.format(name)).symbols[0] for name in ("get", "fetch"))
    assert (old.body == new.body, old.fingerprint == new.fingerprint) == (True, False)


@pytest.mark.parametrize(
    ("extension", "frame", "one", "other"),
    [
        ("java", "class A { %s }", "void f(int a) { g(); }", "void f(long a) { g(); }"),
        ("rs", "%s", "impl B for A { fn f() { g(); } }", "impl C for A { fn f() { g(); } }"),
        ("py", "%s", "@property\ndef f(s): g()\n", "@f.setter\ndef f(s): g()\n"),
    ],
)
def test_a_variant_outlasts_an_edit_and_a_new_namesake(extension, frame, one, other):
    alone = read(extension, frame % one).symbols[-1]
    *_, added, edited = read(extension, frame % (other + one.replace("g()", "h()"))).symbols
    assert alone.name == added.name == edited.name
    assert alone.variant == edited.variant != added.variant


@pytest.mark.parametrize(
    ("extension", "source"),
    [
        ("c", "int good() { return 1; }\nint bad() { EACH(a in b) g(; }"),
        ("py", "def good(): pass\ndef bad():\n  a = 1\n  b = g(1,\n"),
        ("py", "def good(): pass\ndef bad():\n"),
        ("py", "def good(): pass\ndef bad():\n  a\n<<<<<<< ours\n  b\n=======\n  c\n>>>>>>> x\n"),
        ("go", "package p\nfunc good() {}\nfunc bad() {\n if a {\n}"),
        ("ts", "function good() {}\nfunction bad( {}"),
    ],
)
def test_a_broken_file_is_incomplete_and_gives_only_the_symbols_that_parse(extension, source):
    found = read(extension, source)
    assert ([each.name for each in found.symbols], found.is_complete) == (["good"], False)


REFUSED = {
    "garbage.js": b'a ( { [ < "\n' * 4000,
    "huge.py": b"a = 1\n" * (MAX_FILE_BYTES // 6 + 1),
    "binary.txt": b"\x89PNG\0\0",
    "minified.js": b"function a(){return 1};" * 1000,
    "brackets.js": b"a = " + b"[\n" * 20_000 + b"]\n" * 20_000,
    "indented.py": b"".join(b" " * n + b"if a:\n" for n in range(700)) + b" " * 700 + b"'a'",
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_file_that_no_person_wrote_is_refused(name, tmp_path):
    assert [outline(name, REFUSED[name], tmp_path) for _ in range(2)] == [None, None]


def test_other_text_is_known_by_its_words_and_lines():
    assert read("yml", "max_size: 3")[:3] == ((), {"max_size"}, False)
    line = passage(b"a: 1\nb: 'x'\n", 2)
    assert has_passage(b'# new\r\n  b:  "x"\r\n', line)
    assert not has_passage(b"a: 1\nb: 'y'\n", line)
    assert [passage(b"a\n\nb", number) for number in (0, 2, 4)] == ["", "", ""]


SOURCE = "def f():\n  '''hidden'''\n  return g('hidden')  # hidden\n"


def test_the_cache_holds_identifiers_but_no_comments_or_strings(tmp_path):
    assert read("py", SOURCE, tmp_path).identifiers == {"f", "g"}
    [entry] = tmp_path.glob("*/*")
    assert "hidden" not in entry.read_text()


def test_a_hit_gives_the_same_outline_without_importing_the_parser(tmp_path):
    symbols = read("py", SOURCE, tmp_path).symbols
    script = (
        "import sys, pathlib; from meshnode.code.symbols import outline\n"
        f"found = outline('other.py', {SOURCE.encode()}, pathlib.Path(sys.argv[1]))\n"
        "print(found.symbols, 'tree_sitter' in sys.modules)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    said = subprocess.check_output([sys.executable, "-c", script, tmp_path], env=environment)
    assert said.decode() == f"{symbols} False\n"


@pytest.mark.parametrize("damage", ["", "[1", "[[[1]], [], true]", "7"])
def test_a_damaged_or_unwritable_cache_only_costs_time(tmp_path, damage):
    expected = read("py", SOURCE, tmp_path)
    [entry] = tmp_path.glob("*/*")
    entry.write_text(damage)
    assert read("py", SOURCE, tmp_path) == read("py", SOURCE, entry / "no folder") == expected


def test_concurrent_writers_get_their_own_outlines_and_the_cache_stays_bounded(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(outline_cache, "_SHARD_ENTRIES", 2)
    names = [f"f{number % 100}" for number in range(300)]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda name: read("py", f"def {name}(): pass", tmp_path), names)
    assert [each.symbols[0].name for each in found] == names
    assert 0 < len(list(tmp_path.glob("*/*"))) <= 32
