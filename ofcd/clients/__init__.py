"""This node's clients: who holds which port, and how much each may send.

Pure. It may import `links` and `protocol`.
"""
