"""The log as people and programs read it: events with authors' names, notices, and the feed."""
