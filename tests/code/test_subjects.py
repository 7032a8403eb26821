import pytest

from meshnode.code.subjects import covers, is_pattern, keys_for, matches, resolve
from meshnode.errors import InputError

CART, AUTH = "src/shop/cart.py", "src/shop/auth.py"


def test_each_way_to_name_code_is_understood(ann):
    ann.write("crates/my-core/src/net/dial.rs", "pub fn open_socket() {}\n")
    ann.write("app/[id].tsx", "")
    dial = "crates/my-core/src/net/dial.rs"
    expected = {
        f"./{CART}": ("file", CART, None),
        str(ann.top / CART): ("file", CART, None),
        "app/[id].tsx": ("file", "app/[id].tsx", None),
        "src/shop/": ("folder", "src/shop", None),
        "src/shop": ("folder", "src/shop", None),
        "shop/": ("folder", "src/shop", None),
        "src/**/*.py": ("glob", "src/**/*.py", None),
        f"{CART}::total_price": ("file", CART, "total_price"),
        f"{CART}::Cart::add": ("file", CART, "Cart.add"),
        "cart.py::add": ("file", CART, "Cart.add"),
        f"{CART}:16": ("file", CART, "Cart.add"),
        "config.yaml:2": ("file", "config.yaml", None),
        "cart.py": ("file", CART, None),
        "shop.cart": ("file", CART, None),
        "shop.cart.total_price": ("file", CART, "total_price"),
        "crate::net::dial": ("file", dial, None),
        "my_core::net::dial::open_socket": ("file", dial, "open_socket"),
        "Cart.save": ("file", CART, "Cart.save"),
        "verify_token()": ("file", AUTH, "verify_token"),
    }
    found = {given: resolve(ann.tree, given) for given in expected}
    assert {given: subject[:3] for given, subject in found.items()} == expected
    assert not any(subject.warning for subject in found.values())


def test_prose_stays_a_concept(ann):
    for given in ["Redis", "deployment", "PostgreSQL", "std::vector", "host.example:80", "why?"]:
        assert resolve(ann.tree, given) == ("concept", given, None, None, "")


def test_the_writer_is_told_how_an_ordinary_word_was_taken(ann):
    module, symbol, several = (resolve(ann.tree, word) for word in ["auth", "login", "save"])
    assert module.scope == several.scope == "concept"
    assert AUTH in module.warning
    assert covers(ann.tree, "auth", AUTH)
    assert symbol.symbol == "login"
    assert f"taken as {AUTH}::login" in symbol.warning
    assert f"{AUTH}::Session.save or {CART}::Cart.save" in several.warning


@pytest.mark.parametrize("given", ["verify_token", "auth.py", "save()"])
def test_an_ambiguous_name_lists_its_candidates(ann, given):
    ann.write("old/auth.py", "def verify_token(): ...\ndef save(): ...\n")
    with pytest.raises(InputError, match=r"old/auth\.py.*src/shop/auth\.py"):
        resolve(ann.tree, given)


def test_what_does_not_exist_gives_a_warning_with_the_nearest_name(ann):
    assert f"did you mean {CART}?" in resolve(ann.tree, "src/shop/carts.py").warning
    assert "did you mean src/shop?" in resolve(ann.tree, "src/shops/").warning
    assert "did you mean total_price?" in resolve(ann.tree, f"{CART}::total_prize").warning
    assert "no line 99" in resolve(ann.tree, f"{CART}:99").warning
    assert "no file matches" in resolve(ann.tree, "lib/*.go").warning
    assert "outside" in resolve(ann.tree, "../other/a.py").warning


def test_subjects_stored_as_typed_reach_their_file_and_no_other(ann):
    own = [f"{AUTH}::login", f"{AUTH}:2", "auth.py", "shop.auth", "verify_token", "src/*/a*.py"]
    for stored in [*own, "src", "src/shop", "*.py"]:
        assert covers(ann.tree, stored, AUTH), stored
        assert stored in keys_for(ann.tree, AUTH) or is_pattern(stored)
        assert not covers(ann.tree, stored, CART if stored in own else "config.yaml")


def test_a_stored_name_that_has_become_ambiguous_reaches_nothing(ann):
    assert covers(ann.tree, "auth.py", AUTH)
    ann.write("old/auth.py", "def verify_token(): ...\n")
    ann.commit()
    assert not covers(ann.tree, "auth.py", AUTH)
    assert not covers(ann.tree, "verify_token", AUTH)
    assert covers(ann.tree, "shop.auth", AUTH)


def test_globs_match_as_in_a_shell_and_never_backtrack():
    assert matches("src/**/*.{ts,tsx}", "src/a.tsx")
    assert matches("src/**", "src/a/b.py")
    assert not matches("src/*.py", "src/a/b.py")
    assert not matches("*a" * 100 + "b", "a" * 250)
    assert not matches("**/a/" * 50 + "b", "a/" * 200 + "c")


def test_a_packages_name_reaches_each_file_in_it(ann):
    for name in ("__init__.py", "cards.py"):
        ann.write(f"src/shop/pay/{name}", "")
    assert resolve(ann.tree, "shop.pay")[:2] == ("folder", "src/shop/pay")
    assert resolve(ann.tree, "pay/__init__.py")[:2] == ("file", "src/shop/pay/__init__.py")
    assert "shop.pay" in keys_for(ann.tree, "src/shop/pay/cards.py")
    assert covers(ann.tree, "shop.pay", "src/shop/pay/cards.py")[:2] == ("folder", "src/shop/pay")
    assert covers(ann.tree, "shop.pay", CART) is None


def test_a_namesake_in_the_tests_does_not_make_a_word_a_concept(ann):
    ann.write("src/shop/settings.py", "class Config:\n    pass\n")
    ann.write("tests/test_settings.py", "def test_own():\n    class Config:\n        pass\n")
    assert resolve(ann.tree, "Config")[:3] == ("file", "src/shop/settings.py", "Config")


def test_a_topic_is_not_taken_for_a_function_that_happens_to_have_its_name(ann):
    ann.write("docs/conf.py", "def linking():\n    pass\n")
    ann.write("src/shop/tasks.py", "def setup():\n    pass\n")
    assert {resolve(ann.tree, word).scope for word in ("linking", "setup")} == {"concept"}
