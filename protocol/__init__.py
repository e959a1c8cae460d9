"""What the daemon and the client share. It imports neither of them.

Each of these imports only those before it: the plain modules here, `wire`, `parsing`, `schemes`,
`network`, `line`, `membership` and `io`. All but `io` are pure: bytes and the time go in.
"""

DISTRIBUTION = "optimization-flow-control"
