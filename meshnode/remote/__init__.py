"""Sync through a git remote: the log as a chain of sealed bundles on one ref."""
