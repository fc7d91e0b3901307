"""Bounds on many boxes of one small network at once, with the boxes along the last axis of every array."""
