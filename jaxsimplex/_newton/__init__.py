"""Newton's method: the guess before any cut, and the polish after the last."""
