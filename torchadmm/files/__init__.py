"""The files that torchadmm reads and writes, apart from pictures."""
