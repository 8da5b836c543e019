"""The distance between units, the search for neighbours, the threshold and the cap."""
