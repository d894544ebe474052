"""From a point to a cut. Nothing here knows the shape of the region being cut."""
