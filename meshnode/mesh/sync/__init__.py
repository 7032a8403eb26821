"""The sync protocol, as a machine with no I/O: frames go in, and frames and commits come out."""
