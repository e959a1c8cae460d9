"""The router: its data plane, its control plane and its routes.

Pure. It may import `clients`, `links`, `sessions` and `protocol`.
"""
