"""Changes of coordinates: the abstract `Transform`, and the maps that burn-in learns."""
