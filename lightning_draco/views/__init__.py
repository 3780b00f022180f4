"""How many ranks a script sees, and what becomes of the collectives that it calls."""
