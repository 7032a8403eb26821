"""The ways in for coding agents: the MCP server, hooks, and setting those up."""
