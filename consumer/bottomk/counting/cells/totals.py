"""How many records were read, and what became of them."""

import msgspec


class Totals(msgspec.Struct, frozen=True, array_like=True):
    """Numbers of records. A record is skipped, late and so on if it is that for any counter."""

    read: int = 0
    counted: int = 0
    skipped: int = 0
    rejected: int = 0
    late: int = 0
    dropped: int = 0

    def __add__(self, other: "Totals") -> "Totals":
        pairs = zip(msgspec.structs.astuple(self), msgspec.structs.astuple(other), strict=True)
        return Totals(*map(sum, pairs))
