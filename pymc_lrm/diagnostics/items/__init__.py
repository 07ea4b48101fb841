"""What a user does next with a network of items: its edges, its central items, and their figures."""
