"""One router for each resource. A route parses, calls `Node` and formats."""
