"""VNN-LIB 1.0, and 2.0 for one network: `syntax` to `formulas` to `cases`, joined by `reader`."""
