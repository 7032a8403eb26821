"""Which grammar reads which file."""

_EXTENSIONS = {
    "python": "py pyi pyw",
    "javascript": "js jsx mjs cjs",
    "typescript": "ts mts cts",
    "tsx": "tsx",
    "go": "go",
    "rust": "rs",
    "java": "java",
    "c": "c",
    "cpp": "h cc cpp cxx c++ hh hpp hxx h++ ipp inl",
    "c_sharp": "cs",
    "ruby": "rb rake gemspec",
}
_LANGUAGES = {each: key for key, extensions in _EXTENSIONS.items() for each in extensions.split()}


def language_of(name: str) -> str | None:
    """The language of the file called `name`, or None if there is no grammar for it."""
    _, dot, extension = name.rpartition(".")
    return _LANGUAGES.get(extension.lower()) if dot else None
