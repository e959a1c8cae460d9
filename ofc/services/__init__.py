"""What users run over flows: transfers and tunnels.

It may import `session`, `stream`, `transport` and `protocol`.
"""
