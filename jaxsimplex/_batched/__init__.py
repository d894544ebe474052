"""Running many problems fast, on one device or on many."""
