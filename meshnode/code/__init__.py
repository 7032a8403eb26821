"""What the code in a work tree says now: its symbols, and whether a note still fits them."""
