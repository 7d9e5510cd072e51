"""What only stored files need."""
