"""Where a line's far end is: the addresses that its name has, and the one in use."""

from protocol.units import Address


class Remote:
    def __init__(self) -> None:
        self.candidates: list[Address] = []  # every address that the far end's name has
        self.address: Address | None = None
        self.socket: Address | None = None  # at this end, if the line was punched from its own
        self.is_calling = False  # it has come by a TCP connection that the far end made
        self.lookup_failed = False
        self.is_proven = False  # the address is where sealed datagrams come from
        self._followed: Address | None = None  # the last that was proven, while others are tried

    def locate(self, candidates: list[Address]) -> None:
        """A failed look-up gives none, and the last good addresses stay."""
        self.lookup_failed = not candidates
        if candidates:
            self.candidates = candidates
            if self.address not in candidates and not self.is_proven:
                self.address = candidates[0]

    def start_afresh(self, socket: Address | None, candidates: list[Address]) -> None:
        """Take what an attempt to punch the line has found so far."""
        if socket != self.socket:
            self.socket, self.address, self.is_proven = socket, None, False
        self.candidates = candidates
        if candidates:
            self.locate(candidates)

    @property
    def addresses(self) -> list[Address]:
        """All that are worth trying, in an order that trying them does not change."""
        if self.address is None or self.address in self.candidates:
            return self.candidates
        return [*self.candidates, self.address]

    def try_next(self) -> None:
        if candidates := self.candidates:
            index = candidates.index(self.address) + 1 if self.address in candidates else 0
            self.address = candidates[index % len(candidates)]
            self.is_proven = self.is_calling = False

    def follow(self, address: Address) -> bool:
        """The newest authentic datagram came from there. Returns whether the far end has moved."""
        has_moved = self._followed not in (None, address)
        self.address, self._followed, self.is_proven = address, address, True
        return has_moved
