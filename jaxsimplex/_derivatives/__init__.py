"""What the certificate gives: the exact solution, multipliers and derivatives."""
