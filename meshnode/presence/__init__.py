"""Who is working where: the edits of the last minutes, and claims. Both only advise."""
