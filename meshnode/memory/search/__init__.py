"""Search over the memory's names and texts, built on `meshnode.search`.

index                           what is written
candidates -> finding -> hits   what is read
meaning                         the vectors, if the node has search by meaning turned on
"""
