"""Work that does not fit in memory, cut into tiles or batches, each of which goes to `filling.whole`."""
