"""Checks a node, names the cure for whatever is wrong with it, and repairs damage."""

from meshnode.doctor.examination import examine
from meshnode.doctor.findings import Finding, Level
from meshnode.doctor.mending import Repair
from meshnode.doctor.replacement import repair

__all__ = ["Finding", "Level", "Repair", "examine", "repair"]
