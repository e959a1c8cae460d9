"""Where a line's far end is: the addresses that its name has, and the one in use."""

from protocol.units import Address


class Remote:
    def __init__(self) -> None:
        self.candidates: list[Address] = []  # every address that the far end's name has
        self.address: Address | None = None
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

    @property
    def addresses(self) -> list[Address]:
        """All that are worth trying, in an order that trying them does not change."""
        if self.address is None or self.address in self.candidates:
            return self.candidates
        return [*self.candidates, self.address]

    def try_next(self) -> None:
        if candidates := self.candidates:
            index = candidates.index(self.address) + 1 if self.address in candidates else 0
            self.address, self.is_proven = candidates[index % len(candidates)], False

    def follow(self, address: Address) -> bool:
        """The newest authentic datagram came from there. Returns whether the far end has moved."""
        has_moved = self._followed not in (None, address)
        self.address, self._followed, self.is_proven = address, address, True
        return has_moved
