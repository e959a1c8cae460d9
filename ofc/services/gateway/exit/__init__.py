"""What `exit` and `via` change on their hosts. `ruleset` is pure, and `setup` uses all the rest."""
