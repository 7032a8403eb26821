"""Boards that every member reads, and inboxes that only their owner can decrypt."""
