"""The bytes: packets, batches of them, probes and a client's messages.

Pure. It may import the plain modules of `protocol`.
"""
