"""Posts the events that a user may see to that user's URLs.

hooks        what is registered, and its secret
deliveries   what is owed to each, as operations
sending      the enzyme and the worker
"""
