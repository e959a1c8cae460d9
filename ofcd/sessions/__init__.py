"""How two neighbours know each other: the encryption, and the tags of plain links.

Pure. It may import only `protocol`.
"""
