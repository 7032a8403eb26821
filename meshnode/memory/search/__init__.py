"""Search over the memory's names and texts, built on `meshnode.search`.

index              what is written
matches            the hits for a query
postings, recall   the notes for a prompt or an error
meaning            the vectors, if the node has search by meaning turned on
"""
