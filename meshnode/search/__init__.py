"""Finding texts by their words and by their meaning. The memory and conversations both use it.

Each of those keeps its own tables, and decides what a reader may see. This package has the rest:

words, queries, bm25      a text's words for FTS5, a query's terms, and the ranking of matches
stems, vocabulary         the stems of words, and lists of common ones
prompts, error_lines      whether a text bears on a prompt, or on an error
embeddings, vectors       meaning, if the node has it turned on

Nothing here is public API. What is in this file is needed whenever a node opens, so it stays small.
"""

__all__: list[str] = []

TOKENIZER = "porter ascii"

_BYTES_PER_WORD = 6


def word_tables(projection: str, options: str = "") -> tuple[str, str]:
    """The statements that create `PROJECTION_words`, an FTS5 index that keeps no copy of the texts.

    Its content table stays empty. With none at all, whatever reads every table would fail.
    """
    settings = filter(
        None, (f"content = {projection}_content", options, f"tokenize = '{TOKENIZER}'")
    )
    return (
        f"CREATE TABLE {projection}_content (words TEXT)",
        f"CREATE VIRTUAL TABLE {projection}_words USING fts5(words, {', '.join(settings)})",
    )


def length_of(text: str) -> int:
    """A text's length in words, estimated from its size."""
    return len(text.encode()) // _BYTES_PER_WORD + 1
