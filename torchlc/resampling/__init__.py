"""One study with one model, and the ways to draw from it again: folds, permutations and shards."""
