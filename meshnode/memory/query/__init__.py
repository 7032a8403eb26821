"""Answers from the graph: contexts, hints, related files and diagrams."""
