"""Text, compression, durable writes and stored JSON."""
