"""The smooth pieces of a function, each named by the choices that the function made."""
