"""What belongs to one node and is not in the log: its folder, settings, backups and tokens."""
