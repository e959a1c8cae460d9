"""What tests run on: a fake network, real processes on loopback, and the papers' answers."""
