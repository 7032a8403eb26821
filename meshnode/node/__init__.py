"""Puts the parts together. `Node`, in `api.py`, is the Python API over the `Core` in `core.py`."""

from meshnode.node.api import Node as Node
