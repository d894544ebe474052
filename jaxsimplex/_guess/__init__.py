"""A guess by Newton's method with active-set pivots, and the cuts that check it."""
