"""What the owner of a state partition notes in the metadata of its commit."""

from typing import NamedTuple


class StateCommit(NamedTuple):
    # Names the state topic by its id, since an offset means nothing in one that was created again.
    mark: str
    snapshot_offset: int
    # The topic that it publishes to. Releases before 0.3 did not say.
    output: str | None = None

    def encode(self) -> str:
        return f"{self.mark} {self.snapshot_offset} {self.output}"


def decode_state_commit(metadata: str | None) -> StateCommit | None:
    """None for a commit that bottomk did not make."""
    match (metadata or "").split(" "):
        case [mark, offset, *rest] if mark.startswith("folded/") and offset.isdecimal():
            return StateCommit(mark, int(offset), *rest[:1])
    return None
