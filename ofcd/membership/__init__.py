"""How the signed file travels between daemons, and how a new host gets in.

Pure. It may import `links`, `sessions` and `protocol`.
"""
