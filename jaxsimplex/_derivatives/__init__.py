"""What the certificate gives: multipliers, a Newton step and derivatives."""
