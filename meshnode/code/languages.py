"""Which grammar reads which file."""

_EXTENSIONS = {
    ("python",): "py pyi pyw",
    ("javascript", "tsx"): "js jsx mjs cjs",  # the second reads most of Flow's types
    ("typescript",): "ts mts cts",
    ("tsx",): "tsx",
    ("go",): "go",
    ("rust",): "rs",
    ("java",): "java",
    ("c",): "c",
    ("cpp",): "h cc cpp cxx c++ hh hpp hxx h++ ipp inl",
    ("c_sharp",): "cs",
    ("ruby",): "rb rake gemspec",
}
_DIALECTS = {each: key for key, extensions in _EXTENSIONS.items() for each in extensions.split()}


def dialects_of(name: str) -> tuple[str, ...]:
    """The grammars to try on the file called `name`, the likeliest first. Empty for other text."""
    _, dot, extension = name.rpartition(".")
    return _DIALECTS.get(extension.lower(), ()) if dot else ()
