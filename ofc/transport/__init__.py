"""A client's pure core: its port on the daemon, its flows and what they carry.

It may import only `protocol`.
"""
