"""Checks a node, and names the cure for whatever is wrong with it."""

from meshnode.doctor.examination import examine
from meshnode.doctor.findings import Finding, Level

__all__ = ["Finding", "Level", "examine"]
