"""What a solver tells the loop, and what the loop tells the user."""
