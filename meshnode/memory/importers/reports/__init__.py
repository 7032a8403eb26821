"""Readers of test reports. `formats` picks one; each lists `cases`, which are then summed up."""
