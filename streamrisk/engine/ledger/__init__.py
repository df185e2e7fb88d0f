"""The book of record: every snapshot, trade and corporate action with its time, and the positions that they give."""
