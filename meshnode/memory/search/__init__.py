"""Search over names and evidence.

words -> index                                          what is written
queries -> candidates -> documents -> scoring -> hits   what is read, in `finding`
embeddings -> vectors                                   meaning, if the node has it turned on
"""
