"""VNN-LIB 1.0 and 2.0: `reader` makes a `Query` of the text, and `flattening` makes a `Property` of that."""
