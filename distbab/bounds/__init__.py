"""Ranges for the neurons of a whole network, and the fold into a core."""
