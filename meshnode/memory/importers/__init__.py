"""Readers that turn files, test reports and git history into occurrences."""
