"""A traced function as a list of instructions, and what can be read from that list."""
