"""What late or noisy estimates say about the links."""
